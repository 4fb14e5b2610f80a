"""The reader of MAT-files. scipy.io decodes the data, and mat-io objects and version 7.3.

Each variable is decoded separately, so one that cannot be read does not affect the others.

Both libraries trust the types and sizes that a file of version 5 to 7 declares, so a corrupt file
can make them allocate without limit or crash the interpreter. `_LayoutChecker` therefore reads each
variable first. Such a file is a header of 128 bytes followed by elements, each with a tag that
gives its type and length. A matrix element is itself a sequence of elements.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from control_s2z._io.matlab_objects import (
    MATLAB_EXTRA_HINT,
    SUPPORTED_CLASSES,
    convert_classdef_object,
    convert_octave_object,
)
from control_s2z._io.variables import (
    ModelObject,
    UnreadableVariable,
    UnsupportedFormatError,
    check_unpacked_size,
)

_HEADER_BYTES = 128
_VERSION_FIELD = slice(_HEADER_BYTES - 4, _HEADER_BYTES)
_VERSION_5, _VERSION_7_3 = (b"\0\1IM", b"\1\0MI"), (b"\0\2IM", b"\2\0MI")
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_INT32_TAG = b"\5\0"
_OBJECT_REFERENCE = 0xDD000000
"""The first number of the array that mat-io returns for an object that it cannot decode."""
_MAX_NESTING_DEPTH = 32
_MATIO_CLASSES = frozenset({*SUPPORTED_CLASSES, "string"})
"""mat-io decodes the variables that contain these classes. A TimeUnit may be a string object."""


def has_mat_header(content: bytes) -> bool:
    """Return whether `content` starts as a MAT-file of version 5 or later does."""
    return content.startswith(b"MATLAB") or content[_VERSION_FIELD] in _VERSION_5 + _VERSION_7_3


def has_version_4_header(content: bytes) -> bool:
    """Return whether `content` starts with the type code of a matrix in version 4.

    Its four decimal digits are the byte order, 0, the number type and the kind of matrix.
    """
    codes = int.from_bytes(content[:4], "little"), int.from_bytes(content[:4], "big")
    return any(code % 1000 <= 52 and code // 1000 <= 1 and code % 10 <= 2 for code in codes)


def read_mat(path: Path, content: bytes) -> dict[str, Any]:
    """Return the variables of the MAT-file at `path`, whose bytes are `content`."""
    with warnings.catch_warnings(action="ignore"):
        if not has_mat_header(content):
            return _decode_with_scipy(content)
        if content.startswith(b"MATLAB 7.3") or content[_VERSION_FIELD] in _VERSION_7_3:
            return _read_version_7_3(path)
        return _read_version_5(path, content)


def _is_matio_installed() -> bool:
    try:
        import matio  # noqa: F401
    except ImportError:
        return False
    return True


def _read_version_7_3(path: Path) -> dict[str, Any]:
    if not _is_matio_installed():
        raise UnsupportedFormatError(
            f"the file is a MAT-file of version 7.3, {MATLAB_EXTRA_HINT}. Or save it with "
            "save('plant.mat', '-v7')"
        )
    import h5py

    sizes: list[int] = []
    with h5py.File(path) as file:
        file.visititems(lambda _, node: sizes.append(getattr(node, "nbytes", 0)))
        # The groups #refs# and #subsystem# hold the contents of cells and objects.
        names = [name for name in file if not name.startswith("#")]
    check_unpacked_size(sum(sizes))
    return _decode_with_matio(path, names)


def _read_version_5(path: Path, content: bytes) -> dict[str, Any]:
    _require_layout(content[_VERSION_FIELD] in _VERSION_5)
    byte_order = "<" if content[_VERSION_FIELD].endswith(b"IM") else ">"
    variables: dict[str, Any] = {}
    object_names = []
    for checker in _iter_checked_variables(memoryview(bytearray(content)), byte_order):
        try:
            if checker.error:
                raise checker.error
            tag = struct.pack(byte_order + "II", _MATRIX, checker.offset - 8)
            single_variable = content[:_HEADER_BYTES] + tag + checker.data[8 : checker.offset]
            variables |= _decode_with_scipy(single_variable)
        except Exception as error:  # scipy raises exceptions of many classes on corrupt input.
            variables[checker.name] = _describe_failure(error)
        else:
            if checker.classnames & _MATIO_CLASSES:
                object_names.append(checker.name)
    # The properties of all objects are in one variable without a name, as a nested MAT-file.
    subsystem = variables.pop("", None)
    if object_names and _is_matio_installed():
        _require_layout(isinstance(subsystem, np.ndarray))
        _LayoutChecker(
            memoryview(bytearray(np.ravel(subsystem).tobytes()))[8:], byte_order
        ).check_matrix()
        variables |= _decode_with_matio(path, object_names)
    return variables


def _iter_checked_variables(content: memoryview, byte_order: str) -> Iterator[_LayoutChecker]:
    """Yield each variable after its check. Raise an error if its name or its end is unknown."""
    offset, unpacked_size = _HEADER_BYTES, 0
    while offset < len(content):
        data = content[offset:]
        type_code, length = struct.unpack_from(byte_order + "II", data)
        if type_code == _COMPRESSED:
            body = data[8 : 8 + length]
            tag = zlib.decompressobj().decompress(body[:4096], 8)
            size = 8 + struct.unpack(byte_order + "II", tag)[1]
            check_unpacked_size(unpacked_size := unpacked_size + size)
            # Requesting one more byte makes zlib read and verify the checksum.
            data = memoryview(bytearray(zlib.decompressobj().decompress(body, size + 1)))
        checker = _LayoutChecker(data, byte_order)
        try:
            checker.check_matrix()
        except (ValueError, struct.error) as error:
            _require_layout(checker.name.isidentifier())
            checker.error = error
        offset += 8 + length if checker.error or type_code == _COMPRESSED else checker.offset
        _require_layout(offset <= len(content))
        yield checker


def _require_layout(condition: bool) -> None:
    if not condition:
        raise ValueError("its layout is not that of a MAT-file")


class _LayoutChecker:
    """A check of the matrix element at the start of `data`.

    Like the libraries, it reads the parts that the class of a matrix requires, and does not use the
    length in the tag of a matrix. Octave writes wrong lengths for objects.
    """

    def __init__(self, data: memoryview, byte_order: str) -> None:
        self.data, self.byte_order, self.offset = data, byte_order, 0
        self.name = ""
        self.classnames: set[str] = set()
        """The classes of the classdef objects in the matrix."""
        self.error: Exception | None = None

    def check_matrix(self, depth: int = 0) -> None:
        """Advance `offset` past one matrix. Raise ValueError or struct.error if it is invalid."""
        type_code, length = struct.unpack_from(self.byte_order + "II", self.data, self.offset)
        _require_layout(type_code == _MATRIX and depth < _MAX_NESTING_DEPTH)
        self.offset += 8
        if not length:
            return
        end, class_offset = self.offset + length, self.offset + 8
        flags, _ = struct.unpack(self.byte_order + "II", self._read_data())
        class_code = flags & 0xFF
        shape = (1, 1) if class_code == _OPAQUE else self._read_integers()
        name = self._read_text()
        self.name = self.name if depth else name
        _require_layout(len(shape) >= 2 and min(shape) >= 0 and _CELL <= class_code <= _OPAQUE)
        count = math.prod(shape)
        if class_code == _OPAQUE:
            _type_system, classname = self._read_text(), self._read_text()
            self.classnames.add(classname)
        elif class_code == _FUNCTION:
            count = int(self.offset < end)
        elif class_code in (_STRUCT, _OBJECT):
            if class_code == _OBJECT:
                self._read_text()
            (name_length,) = self._read_integers()
            _require_layout(name_length > 0 and count <= len(self.data))
            count *= len(self._read_data()) // name_length
        elif class_code != _CELL:
            tag = self.data[self.offset : self.offset + 2]
            if flags & _LOGICAL_FLAG and self.byte_order == "<" and tag == _INT32_TAG:
                # Octave writes a sparse logical matrix, which starts with its indices, with the
                # class of a full one.
                self.data[class_offset] = class_code = _SPARSE
            is_complex = class_code != _CHAR and bool(flags & _COMPLEX_FLAG)
            parts = [self._read_data() for _ in range(1 + 2 * (class_code == _SPARSE) + is_complex)]
            _require_layout(class_code == _SPARSE or count <= max(len(parts[0]), 1))
            count = 0
        for _ in range(count):
            self.check_matrix(depth + 1)

    def _read_data(self) -> memoryview:
        type_code, length = struct.unpack_from(self.byte_order + "II", self.data, self.offset)
        if type_code >> 16:
            # Up to four bytes of data share the eight bytes of their tag.
            start, length, type_code = self.offset + 4, type_code >> 16, type_code & 0xFFFF
            self.offset += 8
        else:
            start = self.offset + 8
            self.offset = start + length + -length % 8
        _require_layout(type_code in _DATA_TYPES)
        _require_layout(start + length <= min(self.offset, len(self.data)))
        return self.data[start : start + length]

    def _read_integers(self) -> tuple[int, ...]:
        data = self._read_data()
        _require_layout(len(data) <= 4 * _MAX_NESTING_DEPTH)
        return struct.unpack(f"{self.byte_order}{len(data) // 4}i", data)

    def _read_text(self) -> str:
        return str(self._read_data(), "latin-1")


def _decode_with_scipy(content: bytes) -> dict[str, Any]:
    variables = scipy.io.loadmat(io.BytesIO(content))
    return {
        name.removeprefix("__function_workspace__"): _convert_value(value)
        for name, value in variables.items()
        if name not in ("__header__", "__version__", "__globals__")
    }


def _decode_with_matio(path: Path, names: list[str]) -> dict[str, Any]:
    """Decode these variables. Each call of mat-io reads all objects, so a failure is bisected."""
    import matio

    try:
        variables = matio.load_from_mat(path, variable_names=[*names])
        return {name: _convert_value(variables[name]) for name in names}
    except Exception as error:  # mat-io raises exceptions of many classes on corrupt input.
        if len(names) <= 1:
            return dict.fromkeys(names, _describe_failure(error))
    middle = len(names) // 2
    return _decode_with_matio(path, names[:middle]) | _decode_with_matio(path, names[middle:])


def _describe_failure(error: Exception) -> UnreadableVariable:
    return UnreadableVariable(f"is corrupt, or of a type that cannot be decoded: {error!s:.200}")


def _convert_value(value: Any) -> Any:
    """Convert a value from scipy.io or mat-io, which use the same names for their classes.

    A struct becomes a dict, and a cell array nested lists. A struct array, and a cell array that
    contains model objects, become a dict by MATLAB's linear index.
    """
    type_name = type(value).__name__
    if isinstance(value, scipy.io.matlab.MatlabOpaque):
        return convert_classdef_object(str(value["_Class"].item()), None)
    if type_name in ("MatlabOpaque", "MatlabOpaqueArray"):
        return convert_classdef_object(value.classname, _convert_properties(value))
    if type_name == "MatlabFunction":
        return UnreadableVariable("is a function handle")
    if scipy.sparse.issparse(value):
        if hasattr(value, "check_format"):
            value.check_format(full_check=True)
        return value
    if value is None or type_name == "MatlabCanonicalEmpty":
        return None
    if not isinstance(value, np.ndarray):
        return UnreadableVariable(f"is not an array, but of the type {type_name}")
    if value.dtype == np.uint32 and value.size > 2 and value.flat[0] == _OBJECT_REFERENCE:
        return UnreadableVariable("is an object whose data is corrupt, or too recent for mat-io")
    if fields := value.dtype.names:
        records = [
            {name: _convert_value(record[name]) for name in fields} for record in value.ravel("F")
        ]
        if type_name == "MatlabObject":
            classname = value.classname  # type: ignore[attr-defined]
            records = [convert_octave_object(classname, record) for record in records]
        return records[0] if len(records) == 1 else _index_entries(records)
    if value.dtype.kind == "O" and value.ndim == 2:
        rows = [[*map(_convert_value, row)] for row in value]
        entries = [entry for column in zip(*rows, strict=True) for entry in column]
        return _index_entries(entries) if ModelObject in map(type, entries) else rows
    return value


def _convert_properties(instance: Any) -> dict[str, Any]:
    """Return the properties of a model and of its `Data_`, or {} for any other mat-io object."""
    properties = getattr(instance, "properties", None)
    if instance.classname not in SUPPORTED_CLASSES or not isinstance(properties, dict):
        return {}
    data = getattr(properties.get("Data_"), "properties", None)
    merged = properties | data if isinstance(data, dict) else {}
    return {name: _convert_value(value) for name, value in merged.items() if name != "UserData"}


def _index_entries(entries: list[Any]) -> dict[str, Any]:
    return {str(index): entry for index, entry in enumerate(entries, 1)}
