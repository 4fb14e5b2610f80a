"""The table of ratios is made from the JSON of pytest-benchmark."""

from tests.benchmarks.ratios import format_report


def make_timing(case, library, seconds):
    labels = {"kind": "conversion", "row": "tf, zoh", "case": case, "library": library}
    return {"extra_info": labels, "stats": {"min": seconds}}


def test_format_report_prints_geometric_mean_and_worst_case():
    times = [("lag", "s2z", 1), ("lag", "baseline", 8), ("PID", "s2z", 2), ("PID", "baseline", 1)]
    document = {"benchmarks": [make_timing(*entry) for entry in [*times, ("unpaired", "s2z", 1)]]}
    assert [*format_report(document)][2:] == [
        "| tf, zoh | 2 | 2.0× | 0.50×: PID |",
        "| all | 2 | 2.0× | 0.50×: tf, zoh, PID |",
        "1 are under 0.9×",
    ]
    assert "8.00×" in next(format_report(document, ["lag"], verbose=True))


def test_format_report_sorts_calls_by_ratio_and_then_by_time():
    times = [
        ("fast", "s2z", 1),
        ("fast", "baseline", 4),
        ("slow", "s2z", 2),
        ("slow", "baseline", 1),
    ]
    times += [("short", "s2z", 1), ("long", "s2z", 3)]
    timings = [
        {"extra_info": {"kind": "call", "case": case, "library": library}, "stats": {"min": time}}
        for case, library, time in times
    ]
    assert [*format_report({"benchmarks": timings})][2:] == [
        "| slow | 0.50× | 2000.00 ms |",
        "| fast | 4.00× | 1000.00 ms |",
        "| long | – | 3000.00 ms |",
        "| short | – | 1000.00 ms |",
    ]
