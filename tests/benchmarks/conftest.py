"""The timings take minutes, so they run only with --benchmark-only."""


def pytest_collection_modifyitems(config, items):
    if not config.getoption("benchmark_only"):
        timings = [item for item in items if item.path.match("benchmarks/test_speed.py")]
        config.hook.pytest_deselected(items=timings)
        items[:] = [item for item in items if not item.path.match("benchmarks/test_speed.py")]
