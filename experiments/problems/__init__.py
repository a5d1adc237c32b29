"""The problems on which the studies judge the policies."""
