"""Compiling and running: chunks, padding, devices and progress."""
