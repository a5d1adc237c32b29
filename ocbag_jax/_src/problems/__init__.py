"""Designs together with a way to simulate them."""
