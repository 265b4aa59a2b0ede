"""Choosing u and the score, cross-fitting them, and estimating the law of the statistic."""
