"""Learned scores on snapshots that they have not seen."""
