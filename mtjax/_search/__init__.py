"""Choosing u and the score."""
