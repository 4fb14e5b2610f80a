"""Arithmetic that works on one system and on a stack (a batch) of systems with the same code.

A polynomial, or a set of roots, is a list with one `Column` for each coefficient or root. For one
system a column is a Python number, which is faster than an array. For a stack it is an array with
one entry for each system.
"""

import cmath
from collections.abc import Callable
from operator import mul
from typing import Any

import numpy as np

from control_s2z._utils.lapack import eigvals, find_companion_roots, get_identity
from control_s2z._utils.validation import Array

type Column = Any


def split_columns(values: Array) -> list[Column]:
    """Return the array as a list of columns, by splitting it along its last axis."""
    result: list[Column] = values.tolist() if values.ndim == 1 else list(np.moveaxis(values, -1, 0))
    return result


def stack_columns(values: list[Column]) -> Array:
    """Return the array that has these columns along its last axis. This inverts `split_columns`."""
    if np.ndarray in map(type, values):
        return np.stack(np.broadcast_arrays(*values), axis=-1)
    return np.array(values)


def broadcast_to_matrices(values: Column) -> Column:
    """Return the column in a shape that broadcasts against a stack of matrices."""
    return values[..., None, None] if isinstance(values, np.ndarray) else values


def normalize_time(
    num: list[Column], den: list[Column], T: Column
) -> tuple[list[Column], list[Column]]:
    """Return num and den as polynomials in sT, with den monic. They must have the same length."""
    lead = den[0]
    powers = [T**k / lead for k in range(len(den))]
    return [*map(mul, num, powers)], [*map(mul, den, powers)]


def build_companion(monic: list[Column]) -> Array:
    """Return the companion matrix of a monic polynomial, with the coefficients in its first row."""
    first_row = stack_columns([-c for c in monic[1:]])
    n = first_row.shape[-1]
    matrix = np.empty((*first_row.shape, n), first_row.dtype)
    matrix[..., 0, :] = first_row
    matrix[..., 1:, :] = get_identity(n)[:-1]
    return matrix


def find_monic_roots(monic: list[Column]) -> list[Column]:
    """Return the roots of a monic polynomial, as float64 eigenvalues of its companion matrix."""
    if np.ndarray in map(type, monic):
        return split_columns(eigvals(build_companion(monic)))
    return find_companion_roots(monic[1:])


def compute_exponentials(values: list[Column]) -> list[Column]:
    """Return e^x for each column x."""
    exp: Callable[[Column], Column] = np.exp if type(values[0]) is np.ndarray else cmath.exp
    return [*map(exp, values)]


def sort_descending(values: list[Column]) -> list[Column]:
    """Return the values in descending order, separately for each system of a stack."""
    if np.ndarray in map(type, values):
        return [*np.sort(np.broadcast_arrays(*values), axis=0)[::-1]]
    return sorted(values, reverse=True)
