"""Validation, warnings, tolerances, and wrappers of gmpy2 and LAPACK."""
