"""Arrays, pytrees, chunks and devices. No statistics."""
