"""The command line, `s2z`."""
