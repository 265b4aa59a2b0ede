"""The performance of radial MT tests in spherical noise: exact, and in the paper's limit."""

from mtjax.theory._exact_law import exact_law
from mtjax.theory._quadrature import error_probability, power

__all__ = ["error_probability", "exact_law", "power"]
