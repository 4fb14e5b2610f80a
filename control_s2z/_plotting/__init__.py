"""Figure layout, line styles and plots in the complex plane."""
