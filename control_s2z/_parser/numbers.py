"""Parsing of typed or pasted numbers and lists. Text is matched by patterns, never evaluated."""

import math
import re
import unicodedata

MAX_TEXT_LENGTH = 20_000

UNSIGNED_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
_SI_PREFIXES = {"k": 3, "K": 3, "M": 6, "G": 9, "m": -3, "u": -6, "µ": -6, "μ": -6, "n": -9}
"""The SI prefixes that may end a coefficient, as in 4.7k. Not p, which may be the variable."""
PREFIXED_NUMBER = re.compile(
    rf"(?<![\w.])([0-9]+(?:\.[0-9]*)?|\.[0-9]+)([{''.join(_SI_PREFIXES)}])(?!\w)"
)
_NUMBER = re.compile(rf"([-+]?{UNSIGNED_NUMBER})(?:/({UNSIGNED_NUMBER}))?")
_COMMON_FACTOR = re.compile(
    r"\A(?P<before>(?:.*=\s*)?[\[(\"']?\s*)(?P<factor>1\.0+e[-+][0-9]+) *\*\s+"
)
_FIXED_POINT = re.compile(r"[-+]?([0-9]{1,9})\.([0-9]{4,17})")
_ASSIGNMENT = re.compile(r"(?:>> *)?[A-Za-z_]\w*\s*=")
_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.(?:float|int)(?:32|64)\(([^()]*)\)")
_DELIMITED = re.compile(
    r"""(?:(?:np\.|numpy\.)?array)?\((.*)\) | \[(.*)\] | \{(.*)\} | "(.*)" | '(.*)'""", re.S | re.X
)
_HOMOGLYPHS = str.maketrans("−–‐‑‒﹣“”‘’", "------\"\"''")
_DECIMAL_COMMA = re.compile(r"[-+]?(?:[0-9]+|[0-9]{1,3}(?:\.[0-9]{3})+),[0-9]+(?:[eE][-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[0-9]{1,3}(?:,[0-9]{3})+(?:\.[0-9]*)?")
_LEADING_ZERO = re.compile(r"0[0-9]")


class LostDigitsError(ValueError):
    """A printed list has too few digits. Callers must not retry the text as a formula."""


def normalize_text(text: str) -> str:
    """Remove format characters, and map full-width forms, dashes and curly quotes to ASCII."""
    if len(text) > MAX_TEXT_LENGTH:
        raise ValueError(
            f"the text is {len(text)} characters long, past the limit of {MAX_TEXT_LENGTH}"
        )
    # Not all of NFKC, which would turn 10² into 102.
    characters = (
        unicodedata.normalize("NFKC", c) if unicodedata.east_asian_width(c) == "F" else c
        for c in text
        if unicodedata.category(c) != "Cf"
    )
    return "".join(characters).translate(_HOMOGLYPHS).strip()


def parse_number(text: str) -> float:
    """Parse one number, such as -2, 1E-3 or 1/44100."""
    values = parse_numbers(text)
    if len(values) != 1:
        raise ValueError(f"one number is needed, but {text!r:.40} contains {len(values)}")
    return values[0]


def parse_numbers(text: str, *, commas_separate: bool = False) -> list[float]:
    """Parse a list of numbers. With `commas_separate`, or in brackets, "1,5" is two numbers."""
    text, factor = normalize_text(text), 1.0
    if header := _COMMON_FACTOR.search(text):
        factor, text = float(header["factor"]), header["before"] + text[header.end() :]
    body, bracketed = _strip_delimiters(text)
    if re.search(r",\s*[,;]|;\s*[,;]|^[,;]", body):
        raise ValueError("a number is missing before a comma or semicolon; write 0 for a zero")
    words = re.findall(r"[^\s;]+", body)
    if not words:
        raise ValueError("no number was provided")
    for word in words:
        _reject_ambiguous_comma(word.strip(","), len(words) == 1, bracketed or commas_separate)
    rows = [re.findall(r"[^\s,]+", row) for row in body.strip(";").split(";")]
    if header or "," not in body:
        tokens = [token for row in rows for token in row]
        _reject_lost_digits(tokens, is_scaled=bool(header), only_first=bracketed and not header)
    values = [_parse_value(token, factor) for row in rows for token in row]
    if len(rows) > 1 and any(len(row) > 1 for row in rows):
        raise ValueError("this is a matrix, with rows between semicolons; give one row or column")
    return values


def expand_si_prefixes(text: str) -> str:
    """Write each number that ends in an SI prefix with an exponent: 4.7k becomes 4.7e3."""
    return PREFIXED_NUMBER.sub(lambda match: f"{match[1]}e{_SI_PREFIXES[match[2]]}", text)


def is_comma_separated(text: str) -> bool:
    """Return whether `text` is unambiguously a comma-separated list without spaces.

    Callers use this to set `commas_separate` for related inputs.
    """
    return text.count(",") > 1 and len(text.split()) == 1


def _strip_delimiters(text: str) -> tuple[str, bool]:
    """Return the list's body, and whether it was in brackets.

    An assignment prefix, comments, line continuations, quotes and brackets are removed.
    """
    text = re.sub(r"(?:^|(?<=[\s;\]]))(?:#|%\s*[^\W\d]).*|\.\.\.[ \t]*\r?\n", " ", text).strip()
    if name := _ASSIGNMENT.match(text):
        text = text[name.end() :]
    text = _NUMPY_SCALAR.sub(r"\1", text).strip().removesuffix(";").strip()
    bracketed = False
    for _ in range(4):
        if match := _DELIMITED.fullmatch(text):
            bracketed |= text[0] not in "\"'"
            text = match[match.lastindex or 0].strip()
    if re.search(r"[\[\](){}]", text):
        raise ValueError("the brackets must be one pair around plain numbers, as in [1 3 2]")
    return text, bracketed


def _reject_ambiguous_comma(word: str, is_only_word: bool, commas_separate: bool) -> None:
    parts = word.split(",")
    has_leading_zero = any(_LEADING_ZERO.match(part) for part in parts[1:])
    if is_only_word and not has_leading_zero and (commas_separate or len(parts) > 2):
        return
    alternatives = []
    if _DECIMAL_COMMA.fullmatch(word):
        alternatives.append(("a decimal comma", word.replace(".", "").replace(",", ".")))
    if _THOUSANDS.fullmatch(word) and parts[0].lstrip("+-") != "0":
        alternatives.append(("a thousands separator", word.replace(",", "")))
    if alternatives:
        meanings, spellings = (" or ".join(column) for column in zip(*alternatives, strict=True))
        raise ValueError(
            f"{word!r:.40} may contain {meanings}: write {spellings:.60} for one number, "
            f"or {', '.join(parts)!r:.40} for {len(parts)}"
        )
    if has_leading_zero:
        raise ValueError(f"{word!r:.40} may contain a decimal comma: write decimals with a point")


def _reject_lost_digits(tokens: list[str], *, is_scaled: bool, only_first: bool) -> None:
    """Raise LostDigitsError if `tokens` are a MATLAB printout with too few significant digits.

    MATLAB prints a row with a fixed number of decimals, and an exact zero as 0. So 0.0000 is a
    number that has lost all its digits. With a common factor (`is_scaled`), an entry with fewer
    than three significant digits is rejected too. A list in brackets may have been typed, so
    `only_first` rejects only a leading zero, which would lower the order.
    """
    matches = [_FIXED_POINT.fullmatch(token) for token in tokens if token != "0"]
    if len({len(match[2]) if match else 0 for match in matches}) != 1 or len(tokens) < 2:
        return
    for match in filter(None, matches[:1] if only_first else matches):
        if int(match[1] + match[2]) < (100 if is_scaled else 1):
            raise LostDigitsError(
                f"this printout has lost digits: {match[0]} was rounded from a number that it does "
                "not show. In MATLAB print it with mat2str(x, 17); write 0 for an exact zero"
            )


def _parse_value(token: str, factor: float) -> float:
    match = _NUMBER.fullmatch(token) if len(token) < 400 else None
    if token in ("-", "+"):
        raise ValueError(f"a {token!r} has no operand; put the sign directly before its number")
    if not match:
        raise ValueError(f"{token!r:.40} is not a real number")
    if re.fullmatch("0[0-9]{2}(?:[.].*)?", token):
        raise ValueError(f"{token!r:.40} may be a group of thousands: write numbers without spaces")
    num, den = (float(re.sub("[dD]", "e", part or "1")) for part in match.groups())
    value = num / den * factor if den else math.inf
    if not math.isfinite(value) or (not value and re.match("[^eEdD/]*[1-9]", token)):
        raise ValueError(f"{token!r:.40} is outside the range of float64")
    return value
