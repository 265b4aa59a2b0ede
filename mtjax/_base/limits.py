"""The largest sizes that are accepted. It imports nothing, so that `--help` stays quick."""

# Far above real use. Beyond them a mistake would cost minutes or all the memory, or overflow.
LIMITS = {"n": 10**8, "hop": 10**15, "trials": 10**9, "cells": 2**20, "columns": 10**6}
LIMITS["scanned"] = 2**16  # the Dopplers or bearings that a command spreads evenly
# The fewest windows, end to end, from which a threshold can be read. Fewer give no spread.
FEWEST_WINDOWS = 5


def most_training_rows(channels: int, n: int) -> int:
    """The rows of a recording that `fit` uses. It needs about ten times their memory."""
    return max(min(2**21, 2**24 // channels), 32 * n)
