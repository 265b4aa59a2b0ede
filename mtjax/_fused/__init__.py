"""Fast forms, each equal to a plain one in `_method`."""
