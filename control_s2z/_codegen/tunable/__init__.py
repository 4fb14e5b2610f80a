"""Headers whose weights are computed at run time from tunable parameters."""
