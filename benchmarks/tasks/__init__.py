"""The tasks of `table.py`, a file for each kind."""
