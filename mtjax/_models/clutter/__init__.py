"""Detection in coloured, spiky noise, learned from a recording of the noise alone."""
