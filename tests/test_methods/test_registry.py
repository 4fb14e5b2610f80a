"""The registry, and the registration of users' multistep rules."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest

import control_s2z as s2z
from control_s2z._methods import registry
from tests.helpers.reference import (
    get_required_options,
)


def test_registered_rule_is_available_in_sample_c2d_and_methods():
    s2z.register("My Rule", s2z.Multistep([12, -12, 0], [5, 8, -1]), aliases=["mine"])
    G = ct.tf([1, 3], [1, 2, 5])
    expected = G.sample(0.1, "schneider")(0.5j)
    assert G.sample(0.1, "my-rule")(0.5j) == pytest.approx(expected)
    assert ct.c2d(ct.ss(G), 0.1, "mine")(0.5j) == pytest.approx(expected)
    assert s2z.methods()["my_rule"].order == 3
    assert "my_rule" in G.sample.__doc__


def test_register_rejects_name_collisions():
    rule, other = s2z.Multistep([1, -1], [1, 0]), s2z.Multistep([1, -1], [1])
    with pytest.raises(ValueError, match="taken by 'tustin'"):
        s2z.register("Bilinear", rule, replace=True)
    s2z.register("mine", rule)
    s2z.register("mine", rule)
    with pytest.raises(ValueError, match="replace=True"):
        s2z.register("mine", other)
    with pytest.raises(ValueError, match="taken"):
        s2z.register("mine", other, aliases=["zoh"], replace=True)
    assert s2z.methods()["mine"].stability == "always"
    s2z.register("mine", other, replace=True)
    assert s2z.methods()["mine"].stability_limit == -2


def test_multistep_converts_rounded_floats_to_fractions():
    rule = s2z.Multistep([1, -4 / 3, 1 / 3], [2 / 3, 0, 0])
    assert rule.rho == (1, Fraction(-4, 3), Fraction(1, 3))
    assert (rule.traits.order, rule.traits.stability) == (2, "always")


@pytest.mark.parametrize(
    ("rho", "sigma", "message"),
    [
        ([1, 1], [1], "rho"),
        ([], [1], "rho"),
        ([1, -1], [1, -1], "sigma"),
        ([1, -1], [], "sigma"),
        ([1, -1], [1, 0, 0], "non-causal"),
        ([1, np.nan], [1], "rho"),
        ("1 -1", [1], "rho"),
        ([1] + [0] * 50 + [-1], [1], "limit"),
    ],
)
def test_multistep_rejects_invalid_coefficients(rho, sigma, message):
    with pytest.raises((ValueError, TypeError), match=message):
        s2z.Multistep(rho, sigma)


def test_method_lists_required_options():
    for name, method in s2z.methods().items():
        assert set(method.required) == set(get_required_options(name, 1, 1))


@pytest.mark.parametrize("name", [name for name, m in s2z.methods().items() if not m.required])
def test_declared_closed_form_matches_scheme_class(name):
    method, scheme = registry.bind_method(name, 0.1, {})
    assert method._capabilities.closed_form in (None, type(scheme))


def test_generate_candidates_keeps_order_and_filters_by_delay():
    arguments = 0.1, ["tustin", "foh"], lambda m: m.name == "zoh", [("gbt", {"alpha": 0.6})]
    names = [name for name, _, _ in registry.generate_candidates(*arguments)]
    assert names == ["tustin", "foh", "zoh", "gbt"]
    names = [name for name, _, _ in registry.generate_candidates(*arguments, delayed=True)]
    assert names == ["foh", "zoh"]
