"""The result, and how it is printed and drawn."""
