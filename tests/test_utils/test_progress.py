"""The progress line appears only on a terminal and in long calls, and is erased at the end."""

import io
import re

import control as ct
import pytest

import control_s2z as s2z
from control_s2z._utils import progress


class FakeTerminal(io.StringIO):
    def isatty(self):
        return True


def capture_progress(monkeypatch, stream, call, update_interval=0.001):
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress, "UPDATE_INTERVAL", update_interval)
    call()
    return stream.getvalue()


SYSTEM = ct.tf(1, [1, 2, 2, 1])


def run_compare():
    s2z.compare(SYSTEM, 0.1, ["zoh", "auto"])


def test_compare_updates_and_erases_progress_line(monkeypatch):
    output = capture_progress(monkeypatch, FakeTerminal(), run_compare)
    _, *lines, blank, remainder = output.split("\r")
    assert all(re.fullmatch(r"compare: [012] of 2, \d+ s", line) for line in lines)
    assert (blank, remainder) == (" " * len(lines[-1]), "")


def test_c2d_progress_shows_method_name(monkeypatch):
    output = capture_progress(monkeypatch, FakeTerminal(), lambda: s2z.c2d(SYSTEM, 0.1, "auto"))
    assert "auto: 0 s" in output


def test_show_progress_is_silent_for_pipe_or_short_call(monkeypatch):
    assert not capture_progress(monkeypatch, io.StringIO(), run_compare)
    assert not capture_progress(monkeypatch, FakeTerminal(), run_compare, update_interval=600)


def test_iter_with_progress_releases_lock_on_exception(monkeypatch):
    def raise_during_progress():
        for _ in progress.iter_with_progress(range(3), "failing"):
            raise KeyError

    with pytest.raises(KeyError):
        capture_progress(monkeypatch, FakeTerminal(), raise_during_progress)
    assert "compare" in capture_progress(monkeypatch, FakeTerminal(), run_compare)
