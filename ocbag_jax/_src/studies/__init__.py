"""Many selections on devices, with their curves, checkpoint and plot."""
