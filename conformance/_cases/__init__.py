"""Test cases: float64 systems, their generators, and their JSON encoding."""
