"""Polynomials and their roots, mostly in multiprecision arithmetic."""
