"""The checks, their tolerances, and the search for a failing case."""
