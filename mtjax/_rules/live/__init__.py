"""A rule along a long recording or a stream."""
