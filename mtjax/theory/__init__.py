"""The exact asymptotic performance of radial MT tests in spherical noise."""

from mtjax.theory._quadrature import error_probability, power

__all__ = ["error_probability", "power"]
