"""Tests of a whole trial."""
