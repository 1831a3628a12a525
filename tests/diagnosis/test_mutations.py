"""One bug at a time in the source of each built-in method. The audits alone must find it."""

import inspect
from importlib import import_module

import pytest
from studies import study

from dgstudy.methods.interface import Method
from dgstudy.testing import assert_sound

pytestmark = pytest.mark.long

ROD = {"diffusion": 2, "reaction": 3, "boundary": {"xmax": "neumann"}}
WINDY = ROD | {"advection": [1.5]}
FLOW = {"equation": "stokes", "viscosity": 2}
SOLID = {"equation": "elasticity", "mu": 2, "lambda": 3}
TRANSPORT = {"equation": "transport", "advection": [2], "reaction": 1}

# By a short name: the method, its problem, its cell and its degree.
ORIGINALS = {
    "cg": ("cg", ROD, "interval", 2),
    "sipg": ("sipg", {"diffusion": 2}, "triangle", 1),
    "iipg": ("iipg", WINDY, "interval", 2),
    "nipg": ("nipg", ROD, "interval", 2),
    "ip": ("ip", ROD, "interval", 2),
    "nitsche": ("nitsche", ROD, "interval", 2),
    "supg": ("supg", WINDY, "interval", 2),
    "ldg": ("ldg", ROD, "interval", 1),
    "br2": ("br2", ROD, "interval", 2),
    "hdg": ("hdg", ROD, "interval", 1),
    "raviart-thomas": ("raviart-thomas", ROD, "interval", 1),
    "bdm": ("bdm", ROD, "triangle", 0),
    "upwind": ("upwind", TRANSPORT, "interval", 1),
    "c0ip": ("c0ip", {"equation": "biharmonic"}, "interval", 3),
    "taylor-hood": ("taylor-hood", SOLID, "triangle", 2),
    "mini": ("mini", FLOW | {"equation": "navier-stokes"}, "triangle", 1),
    "crouzeix-raviart": ("crouzeix-raviart", FLOW, "triangle", 1),
    "scott-vogelius": ("scott-vogelius", FLOW, "triangle", 2),
    "hdiv": ("hdiv", FLOW, "triangle", 1),
    "sipg for flow": ("sipg", FLOW, "triangle", 1),
    "hdg for flow": ("hdg", FLOW, "triangle", 1),
}
UNSTABLE = ["p1-p0", "equal-order"]

GALERKIN, PENALTY = "setting.Setting.galerkin", "terms/penalty.interior_penalty"
SADDLE, UPWIND = "flow/mixed.saddle_point", "terms/upwinding.upwinding"
# The original, the function, its text before and after, and the cause that must be named.
MUTANTS = [
    # A sign
    ("cg", GALERKIN, "source * self.dx + L", "source * self.dx - L", "inconsistent"),
    ("sipg", PENALTY, "consistency = -inner", "consistency = inner", "inconsistent"),
    ("sipg", PENALTY, "symmetry = epsilon", "symmetry = -epsilon", "adjoint"),
    ("nipg", PENALTY, "penalty = sigma", "penalty = -sigma", "unstable"),
    ("nitsche", PENALTY, "L += (symmetry +", "L += (-symmetry +", "inconsistent"),
    ("nitsche", PENALTY, "symmetry = epsilon", "symmetry = -epsilon", "adjoint"),
    ("upwind", UPWIND, "upwind = abs(b_n)", "upwind = -abs(b_n)", "unstable"),
    ("ldg", "with_flux/ldg.ldg", "a -= (u * dot", "a += (u * dot", "inconsistent"),
    ("hdg", "with_flux/hdg.hdg", "stabilisation = tau", "stabilisation = -tau", "unstable"),
    ("bdm", "with_flux/dual_mixed._mixed", '"flux", -F.data', '"flux", F.data', "inconsistent"),
    ("taylor-hood", SADDLE, "a -= problem.compr", "a += problem.compr", "inconsistent"),
    ("scott-vogelius", SADDLE, "- pressure * div(v)", "+ pressure * div(v)", "inconsistent"),
    ("br2", "primal/br2.br2", "L -= flux(F, v)", "L += flux(F, v)", "inconsistent"),
    # A dropped term
    ("ip", PENALTY, "L += (symmetry + penalty)", "L += (penalty)", "inconsistent"),
    ("iipg", UPWIND, "L += inflow * inner(F.data, v) * F.measure", "pass", "inconsistent"),
    ("supg", "primal/supg.supg", "L += problem.source * upstream * s.dx", "pass", "inconsistent"),
    ("raviart-thomas", "with_flux/flux.cell_terms", "a += c * u * v", "pass", "inconsistent"),
    ("c0ip", PENALTY, "(consistency + symmetry", "(symmetry", "inconsistent"),
    ("mini", SADDLE, "a += convection.in_cells(s, u, v)", "pass", "inconsistent"),
    (
        "sipg for flow",
        "flow/mixed_ip.ip",
        "L += q * dot(F.data, F.n) * F.measure",
        "pass",
        "inconsistent",
    ),
    ("hdg for flow", "flow/mixed_hdg.hdg", "(F, u) - p_hat * F.n,", "(F, u),", "inf-sup"),
    ("upwind", UPWIND, "L += inflow * inner(F.data, v) * F.measure", "pass", "inconsistent"),
    # A wrong power of h
    ("sipg", PENALTY, "sigma / F.h", "sigma", "unstable"),
    ("nitsche", PENALTY, "sigma / F.h", "sigma", "unstable"),
    ("c0ip", PENALTY, "sigma / F.h", "sigma * F.h", "unstable"),
    ("hdiv", PENALTY, "sigma / F.h", "sigma", "unstable"),
    (
        "supg",
        "primal/supg._tau",
        "return h / (2 * p * speed)",
        "return 1 / h / (2 * p * speed)",
        "adjoint",
    ),
    ("br2", "primal/br2.br2", "energy = eta *", "energy = eta * s.cell_width() *", "unstable"),
    # A missing coefficient
    ("ldg", "with_flux/flux.gradient", "else q / K", "else q", "inconsistent"),
    ("hdg", "with_flux/flux.cell_terms", "a += c * u * v", "a += u * v", "inconsistent"),
    ("crouzeix-raviart", SADDLE, "True).energy(u, v)", "True).energy(u, v) / 2", "inconsistent"),
    ("crouzeix-raviart", SADDLE, "source = inner", "source = 1.001 * inner", "inconsistent"),
    ("cg", GALERKIN, "source = ufl.inner", "source = 1.000001 * ufl.inner", "inconsistent"),
]


def without_data(method, problem, cell="triangle", degree=1):
    return study(problem, cell, None, {"errors": False}, method=method, degree=degree, n=4)


def plant(monkeypatch, place, before, after):
    module, *names = place.split(".")
    function = import_module("dgstudy.methods." + module.replace("/", "."))
    for name in names:
        function = getattr(function, name)
    function = getattr(function, "function", function)
    source = inspect.getsource(function)
    assert before in source
    # The indentation of a class's method stays, and decorators are not run.
    code = compile(("if 1:\n" * source[0].isspace()) + source.replace(before, after), "", "exec")
    (mutant,) = (c for c in code.co_consts if getattr(c, "co_name", "") == function.__name__)
    monkeypatch.setattr(function, "__code__", mutant)


@pytest.mark.parametrize("original", ORIGINALS)
def test_a_built_in_method_is_sound(original):
    assert_sound(without_data(*ORIGINALS[original]), strict=True)


@pytest.mark.parametrize("method", UNSTABLE)
def test_an_unstable_pair_fails_the_inf_sup_audit(method):
    with pytest.raises(AssertionError, match="cause: inf-sup"):
        assert_sound(without_data(method, FLOW))


@pytest.mark.parametrize("mutant", MUTANTS, ids=lambda mutant: f"{mutant[0]}: {mutant[3]}")
def test_a_planted_bug_is_found_and_named(mutant, monkeypatch):
    original, *change, cause = mutant
    plant(monkeypatch, *change)
    with pytest.raises(AssertionError, match=rf"^[^\n]*\(cause: {cause}\)"):
        assert_sound(without_data(*ORIGINALS[original]))


def test_each_built_in_method_has_a_mutant():
    catalogue = without_data("cg", ROD)._plan.catalogue
    mutated = {ORIGINALS[mutant[0]][0] for mutant in MUTANTS}
    assert {method.name for method in catalogue.all(Method)} == mutated | set(UNSTABLE)
