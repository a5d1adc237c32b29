"""What counts as a right selection, how the designs stand toward it, and how likely it is."""
