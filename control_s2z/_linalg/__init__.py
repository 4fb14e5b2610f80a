"""Matrix and pole-zero algorithms that do not depend on a discretization method."""
