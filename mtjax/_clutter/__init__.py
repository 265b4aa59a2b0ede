"""Detection in coloured, spiky noise: learned whitening, and learned scores of energy and share."""
