"""The law of a statistic, from data or by simulation."""
