"""Plans for replications, summaries of their outcomes, and random variates."""
