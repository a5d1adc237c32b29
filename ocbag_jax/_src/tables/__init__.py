"""Readers of users' tables of results."""
