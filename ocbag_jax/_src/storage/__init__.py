"""What the run log and the checkpoint share: atomic writes, locks and versions."""
