"""The small tables that describe an array: its positions, and its steering vectors."""
