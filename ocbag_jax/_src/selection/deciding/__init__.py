"""The data of a selection, and what the policy makes of them."""
