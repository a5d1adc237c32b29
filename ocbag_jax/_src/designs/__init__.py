"""The candidate designs, in the form that fits and policies use."""
