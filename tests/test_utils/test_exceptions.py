"""The fields of errors and warnings."""

import pickle

import control as ct
import pytest

import control_s2z as s2z
from control_s2z._utils.exceptions import (
    Hint,
    Message,
    Reason,
    format_message,
    get_message,
    prefix_message,
)

MESSAGE = Message(
    "use ", Hint('dtype="q31"', "dtype", "q31"), parameter="dtype", reason=Reason.SIZE_LIMIT
)


@pytest.mark.parametrize("category", [ValueError, TypeError, s2z.PrecisionWarning])
def test_pickle_preserves_message_fields(category):
    error = pickle.loads(pickle.dumps(category(MESSAGE)))
    assert type(error) is category
    assert error.args == ('use dtype="q31"',)
    assert vars(get_message(error)) == vars(MESSAGE)


def test_format_message_replaces_only_hints_that_have_a_formatter():
    error = ValueError(prefix_message('dtype="q31": ', ValueError(MESSAGE)))
    assert format_message(error, dtype="--format {}".format) == 'dtype="q31": use --format q31'
    assert format_message(error, fs=str) == str(error)


def test_get_message_returns_default_fields_for_plain_text():
    message = get_message(ValueError("band is past the limit"))
    assert (message.parameter, message.reason) == (None, Reason.UNSPECIFIED)


@pytest.mark.parametrize(
    ("options", "parameter"),
    [
        ({"band": (0, 100)}, "band"),
        ({"plant": ([1], [1, -5])}, "plant"),
        ({"plant": ([1], [1, 1]), "sensor": ([1, 0], [1])}, "sensor"),
        ({"plant": ([1], [1, 1]), "latency": 1e6}, "latency"),
    ],
)
def test_compare_error_names_the_parameter(options, parameter):
    with pytest.raises(ValueError, match=r"Nyquist|unstable|improper|limit") as raised:
        s2z.compare(ct.tf(1, [1, 1]), 0.1, ["zoh"], **options)
    assert raised.type is ValueError
    assert get_message(raised.value).parameter == parameter
