"""The experiments of section VI and the supplement."""
