"""Escaping of user text for terminals and HTML, and atomic file output."""

import codecs
import html
import os
import shutil
import sys
import tempfile
import unicodedata
from collections.abc import Collection
from pathlib import Path

MATHJAX_IGNORE_CLASSES = "tex2jax_ignore mathjax_ignore"
"""HTML classes that stop Jupyter from typesetting text between two dollar signs as mathematics."""
ASCII_ERROR_HANDLER = "control_s2z.spell_in_ascii"
"""The name of an error handler for encodings, such as cp1252, that lack mathematical symbols."""
_ASCII_REPLACEMENTS = {"–": "-", "·": "*", "×": "*", "±": "+/-", "√": "sqrt", "∫": "integral "}
_ASCII_REPLACEMENTS |= {"≤": "<=", "≥": ">=", "≈": "~", "→": "->"}
_ASCII_REPLACEMENTS |= {"∞": "inf", "°": " deg", "µ": "u"}


def escape_control_characters(text: str) -> str:
    """Return the text with control characters escaped, so that a terminal does not act on them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def escape_html(text: str) -> str:
    """Return the text with control characters and HTML's special characters escaped."""
    return html.escape(escape_control_characters(text))


def encode_for_stdout(text: str) -> str:
    """Return the text with ASCII spellings for characters that standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, ASCII_ERROR_HANDLER).decode(encoding)


def _handle_encode_error(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_transliterate_character, error.object[error.start : error.end])), error.end


def _transliterate_character(character: str) -> str:
    """Return "alpha" for α, "^2" for ², "c" for ć, and a backslash escape for anything else."""
    if character in _ASCII_REPLACEMENTS:
        return _ASCII_REPLACEMENTS[character]
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        letter = name.split()[-1].replace("LAMDA", "LAMBDA")
        return letter.lower() if character.islower() else letter.title()
    decomposed = unicodedata.normalize("NFKD", character).replace("−", "-")
    ascii_bytes = decomposed.encode("ascii", "ignore") or character.encode("unicode_escape")
    prefix = "^" if unicodedata.decomposition(character).startswith("<super>") else ""
    return prefix + ascii_bytes.decode()


codecs.register_error(ASCII_ERROR_HANDLER, _handle_encode_error)


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write `content` to a temporary file, and then rename that to `path`.

    An existing file keeps its permissions, and a symbolic link is followed.
    """
    target = Path(path)
    if target.exists() and not target.is_file():
        # A device or a pipe cannot be replaced by a file, so write to it directly. For a
        # directory, this raises the appropriate error.
        target.write_bytes(content)
        return
    target = target.resolve()
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".s2z-") as directory:
            temporary_path = Path(directory, "output")
            temporary_path.write_bytes(content)
            if target.exists():
                shutil.copymode(target, temporary_path)
            temporary_path.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def validate_output_format(path: str, formats: Collection[str]) -> str:
    """Return the extension of `path`, which must be in `formats`. Its directory must exist."""
    extension = Path(path).suffix[1:].lower()
    if extension not in formats:
        raise ValueError(f"the file's name must end in .{', .'.join(formats)}")
    if not Path(path).parent.is_dir():
        raise ValueError(f"the directory {Path(path).parent} does not exist")
    return extension
