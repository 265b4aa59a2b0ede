"""Estimating the law of a statistic, from which its threshold and p-values are read."""
