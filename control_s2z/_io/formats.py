"""Detection of the format of a model file, and the readers of .npz and .json files."""

import io
import json
import os
import zipfile
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from control_s2z._io.matfile import has_mat_header, has_version_4_header, read_mat
from control_s2z._io.variables import (
    MAX_FILE_BYTES,
    UnreadableVariable,
    UnsupportedFormatError,
    check_unpacked_size,
)
from control_s2z._utils.exceptions import Reason, get_message
from control_s2z._utils.validation import check_size_limit

_MAX_JSON_BYTES = 2**26
_FORMATS_HINT = "the supported formats are .mat, .npz and .json"
_OCTAVE_FORMATS = {
    b"\x89HDF": "a plain HDF5 file",
    b"# Created by Octave": "in Octave's text format",
    b"Octave-1-": "in Octave's binary format",
    b"\x1f\x8b": "compressed with gzip",
}
"""The other formats that Octave's `save` writes, by their signatures."""


def read_variables(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the variables of a file as nested dicts of arrays and of the types in `variables`."""
    file = Path(path)
    if file.exists() and not (file.is_file() or file.is_dir()):
        raise ValueError("the path is not a regular file")
    check_size_limit(file.stat().st_size, MAX_FILE_BYTES, "the size of the file in bytes")
    content = file.read_bytes()
    reader, file_format = _select_reader(file, content)
    try:
        return reader(content)
    except Exception as error:
        # The libraries raise exceptions of many classes on corrupt input.
        is_past_limit = Reason.SIZE_LIMIT in get_message(error).reason
        if is_past_limit or isinstance(error, UnsupportedFormatError):
            raise
        raise ValueError(
            f"the file is corrupt, or is not a {file_format} file: {error!s:.200}"
        ) from error


def _select_reader(file: Path, content: bytes) -> tuple[Callable[[bytes], dict[str, Any]], str]:
    """Return the reader and the name of the format, from the first bytes or else the extension."""
    if not content.strip():
        raise ValueError("the file is empty")
    if content.startswith(b"PK"):
        return _read_npz, ".npz"
    if has_mat_header(content) or has_version_4_header(content):
        return partial(read_mat, file), ".mat"
    if file.suffix.lower() == ".json" or content.lstrip().startswith((b"{", b"[")):
        return _read_json, ".json"
    for signature, description in _OCTAVE_FORMATS.items():
        if content.startswith(signature):
            raise UnsupportedFormatError(
                f"the file is {description}; {_FORMATS_HINT}. In Octave, save it with "
                "save('plant.mat', '-v7')"
            )
    raise UnsupportedFormatError(
        f"the format is unsupported, since the file has no MAT-file header; {_FORMATS_HINT}"
    )


def _read_npz(content: bytes) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
    if members and not any(member.filename.endswith(".npy") for member in members):
        raise UnsupportedFormatError(f"the file is a ZIP archive without arrays; {_FORMATS_HINT}")
    check_unpacked_size(sum(member.file_size for member in members))
    variables: dict[str, Any] = {}
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        for name in arrays.files:
            try:
                variables[name] = arrays[name]
            except ValueError:
                if not _has_object_dtype(arrays.zip, name):
                    raise
                variables[name] = UnreadableVariable(
                    "is a pickled Python object, which is never loaded since it can execute code. "
                    "Save plain arrays, as in np.savez('plant.npz', A=A, B=B, C=C, D=D), and a "
                    "sparse matrix with .toarray()"
                )
    return variables


def _has_object_dtype(archive: zipfile.ZipFile, name: str) -> bool:
    """Return whether the header of the array `name` declares Python objects, which are pickled."""
    with archive.open(name if name in archive.namelist() else f"{name}.npy") as member:
        # Version 3 of the header differs from version 2 only in the encoding of field names.
        is_version_1 = npy.read_magic(member) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        return read_header(member)[2].hasobject


def _read_json(content: bytes) -> dict[str, Any]:
    check_size_limit(len(content), _MAX_JSON_BYTES, "the size of the JSON file in bytes")
    data = json.loads(content, object_pairs_hook=_reject_duplicate_keys)
    if isinstance(data, list):
        # The explorer's download is a list of results.
        if not all(isinstance(entry, dict) and "method" in entry for entry in data):
            raise ValueError('each entry of a list must be an object with the key "method"')
        return {str(entry["method"]): _convert_json_object(entry) for entry in data}
    if not isinstance(data, dict):
        raise ValueError("it must contain an object")
    if "rows" in data:
        # A ranking, from `Comparison.to_json`.
        rows = [row for row in data["rows"] if row.get("system")]
        return {
            str(row["label"]): _convert_json_object(row["system"] | {"dt": data["dt"]})
            for row in rows
        }
    return _convert_json_object(data)


def _reject_duplicate_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).most_common(1):
        if count > 1:
            raise ValueError(f"the key {key!r:.60} occurs {count} times in one object")
    return dict(pairs)


def _convert_json_object(data: dict[str, Any]) -> dict[str, Any]:
    """Return the variables of a JSON result, keeping only one of its equivalent forms."""
    variables: dict[str, Any] = {
        name: _convert_json_object(value) if isinstance(value, dict) else value
        for name, value in data.items()
        if name not in ("options", "solved")
    }
    for name in variables.keys() & {"zeros", "poles"}:
        if np.ndim(variables[name]) == 2 and np.shape(variables[name])[1] == 2:
            variables[name] = np.array(variables[name], float) @ [1, 1j]
    if "polynomial_holds" in variables:
        redundant = ("zeros", "poles", "gain") if variables["polynomial_holds"] else ("num", "den")
        return {name: value for name, value in variables.items() if name not in (*redundant, "sos")}
    return variables
