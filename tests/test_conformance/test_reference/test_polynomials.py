from mpmath import mp

from conformance._reference import polynomials as poly


def test_polyval_stays_real_after_evaluation_at_equal_complex_point():
    p = poly.to_poly((1, 2))
    poly.polyval(p, mp.mpc(0.8125))
    value = poly.polyval(p, 0.8125)
    assert value == 2.8125
    assert not hasattr(value, "_mpc_")
