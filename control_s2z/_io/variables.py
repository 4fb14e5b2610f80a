"""The values that the readers return in addition to arrays, and the size limit that they share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from control_s2z._utils.validation import check_size_limit

MAX_FILE_BYTES = 2**29
"""The size limit before and after decompression. It allows a dense A and E of the largest size."""


class UnsupportedFormatError(ValueError):
    """The file may be intact, but no reader is available for its format."""


@dataclass(frozen=True)
class UnreadableVariable:
    """A variable that cannot be used. `reason` continues a sentence that starts with its name."""

    reason: str


@dataclass(frozen=True)
class ModelObject:
    """A linear model object of MATLAB or Octave."""

    form: str
    """One of "ss", "tf" and "zpk"; empty if the class is not supported."""
    variables: dict[str, Any] | UnreadableVariable
    """Its data under the lower-case names that plain variables would have, such as a and ts."""


def check_unpacked_size(byte_count: int) -> None:
    check_size_limit(byte_count, MAX_FILE_BYTES, "the unpacked size of the file in bytes")


def list_strings(value: Any) -> list[str]:
    """Return the rows of a character matrix, or the entries of a cell array of strings."""
    if isinstance(value, list):
        return ["".join(list_strings(entry)) for row in value for entry in _as_list(row)]
    texts = np.ravel(value)
    return [text.strip("\0 ") for text in texts.tolist()] if texts.dtype.kind in "UT" else []


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
