"""Policies: where to simulate next, and what to select."""
