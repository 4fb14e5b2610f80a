"""Execution of the checks: the suite, its jobs and its baseline."""
