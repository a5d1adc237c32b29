"""The run log: its format, and the file that a selection appends to."""
