"""Saving and loading rules."""
