"""Continuous-to-discrete conversion for python-control and scipy.signal.

After the import, this package computes `sys.sample(T, method=...)`, which accepts all its methods.

>>> G = ct.tf(1, [1, 1])
>>> G.sample(0.1, method="al_alaoui").dt
0.1
"""

from control_s2z import signal
from control_s2z._api.approximants import fractional, thiran
from control_s2z._api.c2d import c2d, discretize, solved_parameters, sos
from control_s2z._api.catalog import methods, register
from control_s2z._api.discretization import Discretization
from control_s2z._api.discretization import _load_discretization as _load_discretization
from control_s2z._api.sample import install, uninstall
from control_s2z._codegen.header import CmsisCode, Code
from control_s2z._methods.registry import Method
from control_s2z._methods.substitution.rules import Multistep
from control_s2z._methods.traits import Traits
from control_s2z._utils.exceptions import ApproximationWarning, PrecisionWarning, StabilityWarning
from control_s2z._utils.version import VERSION
lazy from control_s2z._api.d2c import d2c, d2d
lazy from control_s2z._api.discrete_export import to_c, to_cmsis
lazy from control_s2z._api.parametric import Parametric, parametric
lazy from control_s2z._api.predictor import Predictor, predictor
lazy from control_s2z._api.state_equation import StateEquation, StateStep
lazy from control_s2z._api.state_space import initial_state_map, noise_covariance, sampled_cost
lazy from control_s2z._compare.loop_analysis import LoopAnalysis, analyze_loop
lazy from control_s2z._compare.period import longest_period
lazy from control_s2z._compare.ranking import Comparison, compare
lazy from control_s2z._compare.rows import Row
lazy from control_s2z._io.descriptor import from_descriptor
lazy from control_s2z._io.models import load
lazy from control_s2z._plotting.complex_plane import plot_stability_region

__version__ = VERSION

__all__ = [
    "ApproximationWarning",
    "CmsisCode",
    "Code",
    "Comparison",
    "Discretization",
    "LoopAnalysis",
    "Method",
    "Multistep",
    "Parametric",
    "PrecisionWarning",
    "Predictor",
    "Row",
    "StabilityWarning",
    "StateEquation",
    "StateStep",
    "Traits",
    "analyze_loop",
    "c2d",
    "compare",
    "d2c",
    "d2d",
    "discretize",
    "fractional",
    "from_descriptor",
    "initial_state_map",
    "install",
    "load",
    "longest_period",
    "methods",
    "noise_covariance",
    "parametric",
    "plot_stability_region",
    "predictor",
    "register",
    "sampled_cost",
    "signal",
    "solved_parameters",
    "sos",
    "thiran",
    "to_c",
    "to_cmsis",
    "uninstall",
]

install()
