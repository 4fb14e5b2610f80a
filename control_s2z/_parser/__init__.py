"""Parsers of formulas in s, lists of numbers and units. Text is never evaluated as code."""
