"""Shortening of messages."""

import textwrap


def shorten(value: object, width: int = 300) -> str:
    """Return a string, or the repr of another value, cut at a space so that no number is split."""
    text = value if isinstance(value, str) else repr(value)
    if len(text) <= width:
        return text
    return textwrap.wrap(text, width, max_lines=1, placeholder=" ...", break_on_hyphens=False)[0]
