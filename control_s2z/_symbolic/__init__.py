"""Systems with named parameters. Only this package imports sympy, and only on first use."""
