"""A progress line on the terminal, with the elapsed time and the number of steps done."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from time import monotonic

UPDATE_INTERVAL = 1.0
"""The time in seconds before the line first appears, and between two updates."""
_terminal_lock = threading.Lock()
"""The outermost call of one thread owns this lock, so that only one line is written at a time."""


@contextmanager
def show_progress(title: str, format_step: Callable[[], str] = str) -> Iterator[None]:
    """Show the elapsed seconds on stderr, if that is a terminal, and erase the line at the end.

    `format_step` returns the text to show before the time. Use this as a context manager or a
    decorator.
    """
    if not _is_terminal() or not _terminal_lock.acquire(blocking=False):
        yield
        return
    done = threading.Event()
    thread = threading.Thread(target=_print_progress, args=(title, format_step, done), daemon=True)
    try:
        thread.start()
        yield
    finally:
        done.set()
        _terminal_lock.release()
        thread.join()


def iter_with_progress[T](items: Sequence[T], title: str) -> Iterator[T]:
    """Yield the items, while a progress line shows how many of them have been started."""
    count = 0
    with show_progress(title, lambda: f"{count} of {len(items)}, "):
        for item in items:
            count += 1
            yield item


def _print_progress(title: str, format_step: Callable[[], str], done: threading.Event) -> None:
    start, text = monotonic(), ""
    # If the terminal has been closed, the computation must still finish.
    with suppress(OSError, ValueError):
        while not done.wait(UPDATE_INTERVAL):
            text = f"{title}: {format_step()}{monotonic() - start:.0f} s"
            print(f"\r{text}", end="", file=sys.stderr, flush=True)
        if text:
            print(f"\r{' ' * len(text)}\r", end="", file=sys.stderr, flush=True)


def _is_terminal() -> bool:
    try:
        return bool(sys.stderr.isatty())
    except AttributeError, ValueError:
        return False
