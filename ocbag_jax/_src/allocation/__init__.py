"""Rules that turn a fit into shares of the next batch."""
