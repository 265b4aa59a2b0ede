"""Detection on arrays of real samples, where a direction is a set of delays."""
