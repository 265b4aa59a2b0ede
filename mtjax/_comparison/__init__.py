"""Which test suits the data, by cross-validation."""
