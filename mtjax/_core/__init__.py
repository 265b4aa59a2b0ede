"""Pure functions and pytrees. They check shapes and dtypes, never values."""
