"""Design of the anti-windup gain L for every kind of header.

Every header prevents windup by feeding the effect of the clamp back to the states:

    v = C·x + D·u,    y = clamp(v),    x ← A·x + B·u + L·(y − v).

While the output is clamped, the poles are the eigenvalues of A − L·C. `poles` designs L for one
output, `coupled` for outputs that share states, and `tunable` as formulas in run-time parameters.
"""
