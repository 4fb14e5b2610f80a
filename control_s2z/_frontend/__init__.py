"""Input parsing and result formatting that the command line and the explorer share."""
