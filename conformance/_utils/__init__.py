"""Exceptions, atomic file writing, and loading of objects by name."""
