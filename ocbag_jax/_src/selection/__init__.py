"""One selection on the host, with its result, run log and plot."""
