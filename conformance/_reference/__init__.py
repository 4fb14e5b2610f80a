"""Reference results: method definitions and published values, computed at 100 digits."""
