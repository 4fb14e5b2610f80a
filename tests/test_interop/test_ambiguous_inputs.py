"""Input that has two interpretations is rejected, with the syntax of each in the message."""

import re

import numpy as np
import pytest
import scipy.linalg

import control_s2z as s2z
from control_s2z._parser.numbers import parse_numbers
from control_s2z.signal import cont2discrete, cont2discrete_batch

A, B = np.array([[-1.0, 2], [-3, -4]]), np.array([[1, 0.5], [0.2, 1]])


@pytest.mark.parametrize("pair", [([[2]], [[1, 3, 5]]), ([[-2.0]], [[1.0]])])
@pytest.mark.parametrize("call", [cont2discrete, s2z.c2d, s2z.discretize])
def test_ambiguous_row_matrices_are_rejected(call, pair):
    with pytest.raises(ValueError, match=r"num\.ravel\(\), den\.ravel\(\).*\(A, B, C, D\)"):
        call(tuple(map(np.array, pair)), 0.1)


def test_batch_form_disambiguates_pair():
    Ad, _, _ = cont2discrete_batch((A, B), [0.1, 0.2], form="ab")
    np.testing.assert_allclose(Ad, [scipy.linalg.expm(A * T) for T in (0.1, 0.2)])
    _, den, _ = cont2discrete_batch((A, B), [0.1, 0.2], form="tf")
    np.testing.assert_allclose(den, [[1, -np.exp(-0.05)], [1, -np.exp(-1)]])
    with pytest.raises(ValueError, match=r'form="ab".*form="tf"'):
        cont2discrete_batch((A, B), [0.1, 0.2])
    # Three periods do not broadcast against two transfer functions.
    assert cont2discrete_batch((A, B), [0.1, 0.2, 0.3])[0].shape == (3, 2, 2)


@pytest.mark.parametrize(("system", "form"), [((A, B), "ss"), ((A, B, A, B), "ab")])
def test_batch_rejects_invalid_form(system, form):
    with pytest.raises(ValueError, match="form"):
        cont2discrete_batch(system, 0.1, form=form)


@pytest.mark.parametrize("call", [cont2discrete, s2z.c2d, s2z.discretize])
def test_flat_b_error_requires_column(call):
    with pytest.raises(ValueError, match="B must be a column"):
        call((A, [0, 1]), 0.1)
    with pytest.raises(ValueError, match=r"B must be a column.*leading zeros"):
        call((A, [0, 1]), 0.1, "backward_diff")


@pytest.mark.parametrize("form", [None, "ab"])
@pytest.mark.parametrize("periods", [0.1, [0.1, 0.2], [0.1, 0.2, 0.3]])
@pytest.mark.parametrize("pair", [(A, [0, 1]), ([A] * 3, [0, 1]), ([A] * 3, [[0, 1]] * 3)])
def test_batch_flat_b_error_requires_column(pair, periods, form):
    with pytest.raises(ValueError, match="B must be a column") as error_info:
        cont2discrete_batch(pair, periods, form=form)
    assert not re.search(r"\bC\b", str(error_info.value))  # The user passed no C.


def test_batch_rejects_flat_b_only_if_improper():
    with pytest.raises(ValueError, match=r"B must be a column.*leading zeros"):
        cont2discrete_batch((A, [0, 1]), [0.1, 0.2], "backward_diff")
    cont2discrete_batch((A, [0, 1]), [0.1, 0.2], "backward_diff", form="tf")
    den = cont2discrete_batch((A, [1, 1]), [0.1, 0.2])[1]
    np.testing.assert_allclose(den, [[1, -np.exp(-0.1)], [1, -np.exp(-0.2)]])


def test_square_numerator_is_interpreted_as_in_scipy():
    num, den, _ = cont2discrete((A, [1, 1]), 0.1)
    assert num.shape == (2, 2)
    np.testing.assert_allclose(den, [1, -np.exp(-0.1)])


@pytest.mark.parametrize(
    "text",
    [
        "1.0e+06 *\n\n    0.0000    0.0014    1.0000",
        "den =\n\n   1.0e+04 *\n\n    0.0001    0.0141    1.0000",
        "1.0e+06 * 0.0000 0.0014 1.0000",
        "    0.0000    1.0000    2.5000",
    ],
)
def test_parse_numbers_rejects_truncated_printout(text):
    with pytest.raises(ValueError, match=r"lost digits.*mat2str"):
        parse_numbers(text)


def test_parse_numbers_reads_complete_printout():
    assert parse_numbers("1.0e+03 *\n\n    0.1250         0    2.5000") == [125, 0, 2500]
    assert parse_numbers("[0.0000, 1.0000]") == [0, 1]
