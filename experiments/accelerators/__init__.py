"""Compile the package's programs for GPUs and TPUs, and run them on any that the machine has."""
