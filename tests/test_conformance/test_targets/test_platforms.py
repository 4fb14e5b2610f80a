"""Commands on Windows, and timeouts where there is no SIGALRM."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from conformance import Suite
from conformance._targets.protocol import split_command
from tests.helpers.discretizers import discretize_zoh


@pytest.mark.parametrize(
    ("platform", "text", "expected"),
    [
        ("win32", r"C:\tools\t.exe", [r"C:\tools\t.exe"]),
        ("win32", r'"C:\my tools\t.exe" .\in\ #1', [r"C:\my tools\t.exe", ".\\in\\", "#1"]),
        ("win32", r"\\server\share\t.exe 'a b'", [r"\\server\share\t.exe", "a b"]),
        ("linux", r"./my\ tool 'a b' #1", ["./my tool", "a b", "#1"]),
        ("linux", r"C:\tools\t.exe", [r"C:\tools\t.exe"]),
    ],
)
def test_split_command_handles_backslashes(platform, text, expected, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("sys.platform", platform)
        actual = split_command(text)
    assert actual == expected


@pytest.fixture(params=["another thread", "no SIGALRM"])
def run_suite(request, monkeypatch):
    if request.param == "no SIGALRM":
        monkeypatch.delattr(signal, "setitimer", raising=False)
        yield Suite.run
    else:
        with ThreadPoolExecutor(1) as pool:
            yield lambda suite: pool.submit(suite.run).result()


def test_timeout_interrupts_blocked_call(run_suite):
    release_event = threading.Event()
    report = run_suite(
        Suite(lambda *call: release_event.wait(60), "zoh", checks="poles", timeout=0.05)
    )
    release_event.set()
    assert "timed out after 0.05 s" in report.failures[0].message


def test_timeout_stops_infinite_loop(run_suite):
    threads = []

    def loop_forever(system, dt, method):
        threads.append(threading.current_thread())
        while True:
            pass

    assert (
        run_suite(Suite(loop_forever, "zoh", checks="poles", timeout=0.05)).failures[0].cause
        == "the target hangs"
    )
    assert threads
    for thread in threads:
        thread.join(60)
        assert not thread.is_alive()


def test_timeout_propagates_results_and_exceptions(run_suite):
    assert run_suite(Suite(discretize_zoh, "zoh", signature="A, B, dt", checks="patterns")).ok
    report = run_suite(Suite(lambda *call: 1 / 0, "zoh", checks="poles"))
    assert "ZeroDivisionError" in report.failures[0].message
