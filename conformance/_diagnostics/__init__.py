"""Diagnosis of a failed check, by further calls of the target."""
