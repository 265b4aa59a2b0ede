"""The paper: MT-functions, scores, the statistic, its laws and the criteria, in pure JAX."""
