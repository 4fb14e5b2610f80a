"""Print the speed relative to python-control and scipy, from the JSON of pytest-benchmark.

Without --json the benchmarks are run first. Keywords select the conversions whose title contains
all of them.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
from collections import defaultdict
from itertools import starmap
from pathlib import Path
from statistics import geometric_mean, median

from tests.benchmarks.workloads import generate_workloads

SPEED_TEST_PATH = Path(__file__).with_name("test_speed.py")
LIBRARIES = "s2z", "baseline"


def format_summary(title, ratios):
    worst = min(ratios, key=ratios.get)
    mean = geometric_mean(ratios.values())
    return f"| {title} | {len(ratios)} | {mean:.1f}× | {ratios[worst]:.2f}×: {worst} |"


def format_conversions(timings, keywords, verbose):
    times = defaultdict(dict)
    for timing in timings:
        times[timing["row"], timing["case"]][timing["library"]] = timing["seconds"]
    rows, all_ratios = defaultdict(dict), {}
    for (row, case), seconds in times.items():
        title = f"{row}, {case}"
        if len(seconds) == 2 and all(word in title for word in keywords):
            rows[row][case] = all_ratios[title] = seconds["baseline"] / seconds["s2z"]
            if verbose:
                columns = " ".join(f"{seconds[library] * 1e6:8.0f} µs" for library in LIBRARIES)
                yield f"{title:58}{all_ratios[title]:6.2f}× {columns}"
    if all_ratios:
        yield "| Form and method | Cases | Our speed, geometric mean | Worst case |"
        yield "|---|---|---|---|"
        yield from starmap(format_summary, (rows | {"all": all_ratios}).items())
        yield f"{sum(ratio < 0.9 for ratio in all_ratios.values())} are under 0.9×"


def format_batches(timings):
    by_method = defaultdict(dict)
    for timing in timings:
        by_method[timing["method"]][timing["size"]] = timing
    for method, by_size in by_method.items():
        if len(by_size) == 3:
            loop, small, large = (by_size[size]["seconds"] for size in (1_000, 10_000, 100_000))
            yield (
                f"batch of 10,000, {method}: {10 * loop / small:.0f}× a loop; ten times as many "
                f"take {large / small:.1f}× the time and {by_size[100_000]['memory']:.2f}× input "
                "plus output"
            )


def format_state_equations(timings):
    by_case = defaultdict(dict)
    for timing in timings:
        by_case[timing["case"]][timing["variant"]] = timing["seconds"]
    for case, seconds in by_case.items():
        if baseline := seconds.pop("baseline", None):
            ratios = (f"{variant} {baseline / time:.2f}×" for variant, time in seconds.items())
            yield f"StateEquation, {case}: {', '.join(ratios)}"


def format_calls(timings):
    """Yield a table with the lowest ratio first, and then the slowest call without a baseline."""
    by_case = defaultdict(dict)
    for timing in timings:
        by_case[timing["case"]][timing["library"]] = timing["seconds"]
    rows = [
        (seconds.get("baseline", math.inf) / seconds["s2z"], -seconds["s2z"], case)
        for case, seconds in by_case.items()
        if "s2z" in seconds
    ]
    if rows:
        yield "| Call | Our speed | Our time |"
        yield "|---|---|---|"
    for ratio, negated_seconds, case in sorted(rows):
        speed = f"{ratio:.2f}×" if ratio < math.inf else "–"
        yield f"| {case} | {speed} | {-1000 * negated_seconds:.2f} ms |"


def format_report(document, keywords=(), verbose=False):
    """Yield the lines for a JSON document of pytest-benchmark. Each uses the minimum time."""
    timings_by_kind = defaultdict(list)
    for timing in document["benchmarks"]:
        labels = timing["extra_info"]
        timings_by_kind[labels.get("kind")].append({**labels, "seconds": timing["stats"]["min"]})
    yield from format_conversions(timings_by_kind["conversion"], keywords, verbose)
    yield from format_batches(timings_by_kind["batch"])
    yield from format_state_equations(timings_by_kind["state equation"])
    yield from format_calls(timings_by_kind["call"])
    for timing in timings_by_kind["import"]:
        yield f"import control_s2z: {median(timing['ratios']):.3f}× import control"


def run_benchmarks(keywords, brief):
    """Run pytest-benchmark, and return its JSON document."""
    titles = [w.title for w in generate_workloads() if all(word in w.title for word in keywords)]
    if not titles:
        sys.exit(f"no title contains all of {', '.join(keywords)}")
    node_ids = [
        f"{SPEED_TEST_PATH}::test_conversion[{title}-{library}]"
        for title in titles
        for library in LIBRARIES
    ]
    options = [
        "--benchmark-only",
        "--benchmark-quiet",
        f"--benchmark-min-rounds={2 if brief else 3}",
    ]
    options += ["--benchmark-max-time=0"] if brief else []
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "timings.json")
        command = [sys.executable, "-m", "pytest", "-q", f"--benchmark-json={path}", *options]
        process = subprocess.run(
            [*command, *(node_ids if keywords else [SPEED_TEST_PATH])], stdout=subprocess.PIPE
        )
        if process.returncode:
            sys.exit(process.stdout.decode(errors="replace"))
        return json.loads(path.read_bytes())


def main():
    parser = argparse.ArgumentParser("python -m tests.benchmarks.ratios", description=__doc__)
    parser.add_argument("keywords", nargs="*")
    parser.add_argument("-v", "--verbose", action="store_true", help="print every conversion")
    parser.add_argument("--brief", action="store_true", help="time two rounds, of small inputs")
    parser.add_argument("--json", type=Path, metavar="FILE", help="a file from --benchmark-json")
    args = parser.parse_args()
    document = (
        json.loads(args.json.read_bytes())
        if args.json
        else run_benchmarks(args.keywords, args.brief)
    )
    print(*format_report(document, args.keywords, args.verbose), sep="\n")


if __name__ == "__main__":
    main()
