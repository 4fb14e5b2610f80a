"""Timings for pytest-benchmark, each in one group with its baseline. `ratios.py` tabulates them."""

import compileall
import os
import subprocess
import sys
from itertools import count
from time import process_time

import pytest

import control_s2z as s2z
from control_s2z.signal import cont2discrete_batch
from tests.benchmarks.public_calls import generate_calls
from tests.benchmarks.workloads import (
    build_state_equation,
    discretize_each_with_scipy,
    generate_workloads,
    make_batch,
    measure_memory_ratio,
    sample_with_scipy,
)

MAX_ROUND_COUNT = 25
SMALL_CALL_TITLES = {workload.title for workload in generate_calls(include_large=False)}
IMPORT_TIMING_SCRIPT = (
    "from time import process_time as now; start = now(); import control; middle = now();"
    "import control_s2z; print((now() - start) / (middle - start))"
)


def get_processor_time():
    """Return the processor time in seconds of this process and of the commands that it has run."""
    return sum(os.times()[2:4]) + process_time()


COMMAND_TIMER = pytest.mark.benchmark(timer=get_processor_time)
"""Its overhead would distort the ratios of short calls, so only the commands use it."""

# The timings of both libraries include the cost of issuing warnings.
pytestmark = [pytest.mark.benchmark(timer=process_time), pytest.mark.filterwarnings("ignore")]


@pytest.fixture
def measure(benchmark, pytestconfig):
    """Return a function that times `call` on the arguments that `build` makes for each round."""
    min_rounds = pytestconfig.getoption("benchmark_min_rounds")
    seconds = float(pytestconfig.getoption("benchmark_max_time"))

    def run_benchmark(group, call, build, **labels):
        benchmark.group = group
        benchmark.extra_info.update(labels)
        frequency_scales = (1 + k / 1024 for k in count())
        start = get_processor_time()
        call(*build(next(frequency_scales)))
        elapsed = max(get_processor_time() - start, 1e-6)
        rounds = max(min_rounds, min(MAX_ROUND_COUNT, int(seconds / elapsed)))
        benchmark.pedantic(call, setup=lambda: (build(next(frequency_scales)), {}), rounds=rounds)

    return run_benchmark


@pytest.mark.parametrize("library", ["s2z", "baseline"])
@pytest.mark.parametrize("workload", [*generate_workloads()], ids=lambda workload: workload.title)
def test_conversion(measure, workload, library):
    labels = {"kind": "conversion", "row": workload.group, "case": workload.name}
    labels["library"] = library
    call = getattr(workload, library)
    measure(workload.title, call, lambda scale: (workload.build_system(scale),), **labels)


@pytest.mark.parametrize(
    ("library", "size"), [("baseline", 1_000), ("s2z", 10_000), ("s2z", 100_000)]
)
@pytest.mark.parametrize("method", ["zoh", "tustin"])
def test_batch(measure, method, library, size):
    batch = make_batch(size)
    labels = {"kind": "batch", "method": method, "size": size}
    if library == "s2z":
        labels["memory"] = measure_memory_ratio(batch, method)
    call = cont2discrete_batch if library == "s2z" else discretize_each_with_scipy
    measure(f"batch, {method}", call, lambda frequency_scale: (*batch, method), **labels)


@pytest.mark.parametrize("variant", ["baseline", "fixed model", "new model"])
@pytest.mark.parametrize("dt", [0.01, 1.0])
@pytest.mark.parametrize("state_count", [6, 40])
def test_state_equation(measure, state_count, dt, variant):
    """Each round has several steps, because one is too short for the timer."""
    parts = build_state_equation(state_count)
    sample = {
        "baseline": lambda step: sample_with_scipy(*parts, step),
        "fixed model": s2z.StateEquation(*parts).sample,
        "new model": lambda step: s2z.StateEquation(*parts).sample(step),
    }[variant]
    case = f"{state_count} states, dt = {dt}"
    measure(
        f"state equation, {case}",
        lambda steps: [*map(sample, steps)],
        lambda scale: ([dt * scale] * 10,),
        kind="state equation",
        case=case,
        variant=variant,
    )


@pytest.mark.parametrize(
    ("workload", "library"),
    [
        pytest.param(
            workload,
            library,
            id=f"{workload.title}-{library}",
            marks=COMMAND_TIMER if workload.group.startswith("s2z ") else (),
        )
        for workload in generate_calls()
        for library in ("s2z", "baseline")
        if getattr(workload, library)
    ],
)
def test_public_call(measure, pytestconfig, workload, library):
    is_brief = not float(pytestconfig.getoption("benchmark_max_time"))
    if is_brief and workload.title not in SMALL_CALL_TITLES:
        pytest.skip("a brief run times only the small inputs")
    labels = {"kind": "call", "case": workload.title, "library": library}
    call = getattr(workload, library)
    measure(workload.title, call, lambda scale: (workload.build_system(scale),), **labels)


def test_import(benchmark, pytestconfig):
    """The time is that of another process, which reports its own ratio."""
    compileall.compile_dir(s2z.__path__[0], quiet=1)  # pip also compiled python-control
    ratios = []
    benchmark.group = "import"
    benchmark.extra_info.update(kind="import", ratios=ratios)
    benchmark.pedantic(
        lambda: ratios.append(
            float(subprocess.check_output([sys.executable, "-c", IMPORT_TIMING_SCRIPT]))
        ),
        rounds=pytestconfig.getoption("benchmark_min_rounds"),
    )
