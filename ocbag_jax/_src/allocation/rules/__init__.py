"""Rules that share out a batch."""
