"""Fields on regions, and conditions on interfaces.

Run as a script, it prints the errors that the test on several ranks compares.
"""

import json
import math
import tomllib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from ufl import as_vector, div, dot, grad

import dgstudy
from dgstudy import Dt, StudyError

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "stokes_darcy.py"
HALVES = {"left": "x < 0.5", "right": "x > 0.5"}


@dgstudy.equation()
def contact(problem, u, kappa=1):
    """Diffusion, with given jumps of the solution and of its flux"""
    flux = kappa * grad(u)
    conditions = {"jump": u("+") - u("-"), "flux": dot(flux("+") - flux("-"), problem.n)}
    return dgstudy.Model(-div(flux), flux, interfaces={("left", "right"): conditions})


@dgstudy.method(contact)
def broken(s, penalty=200.0):
    """SIPG, which takes the jump on the interface as Nitsche's method takes Dirichlet data."""
    u, v = s.arguments("DG")
    (a, L), kappa, jumps = s.galerkin(u, v), s.problem.kappa, 0
    interface = s.interface("left", "right")
    for F in [*s.region("left").facets(), *s.region("right").facets(), interface]:
        test = penalty / F.h * F.jump(v) - dot(F.mean(kappa * grad(v)), F.n)
        a += (F.jump(u) * test - dot(F.mean(kappa * grad(u)), F.n) * F.jump(v)) * F.measure
        L += (F.data["jump"] if F is interface else F.data) * test * F.measure
        jumps += penalty / F.h * F.jump(u) * F.jump(v) * F.measure
    L += interface.data["flux"] * interface.mean(v) * interface.measure
    return dgstudy.Forms(a, L, s.rates(), jumps)


@dgstudy.equation(fields={"a": "scalar", "b": "scalar"}, regions={"a": "left", "b": "right"})
def membrane(problem, a, b, reaction=0, wind=0):
    """Two substances, which pass through a membrane in proportion to their difference"""
    passing = a("+") - b("-")
    conditions = {
        "out": dot(grad(a)("+"), problem.n) + passing,
        "in": dot(grad(b)("-"), problem.n) + passing,
    }
    return dgstudy.Model(
        strong=[-div(grad(a)) + reaction * a + wind * a.dx(0), -div(grad(b))],
        flux=[grad(a), grad(b)],
        interfaces={("left", "right"): conditions},
    )


@dgstudy.method(membrane)
def continuous(s, term="added"):
    """Continuous elements on each side."""
    (a, b), (v, w) = s.arguments("Lagrange", "Lagrange")
    form, L = s.galerkin(as_vector([a, b]), as_vector([v, w]))
    F = s.interface("left", "right")
    form += (a("+") - b("-")) * (v("+") - w("-")) * F.measure
    L += (F.data["out"] * v("+") - F.data["in"] * w("-")) * F.measure
    if term == "own":
        form += Dt(a) * v * s.region("left").dx + Dt(b) * w * s.region("right").dx
    return dgstudy.Forms(form, L, s.rates())


@dgstudy.method(membrane)
def with_a_flux(s):
    """The gradient of `a` is a further field, which lives where `a` does."""
    (a, b, g), (v, w, r) = s.arguments("Lagrange", "Lagrange", g=("DG", lambda a: grad(a)))
    F, f = s.interface("left", "right"), s.problem.source
    form = (dot(g, grad(v)) + dot(g - grad(a), r) + dot(grad(b), grad(w))) * s.dx
    form += (a("+") - b("-")) * (v("+") - w("-")) * F.measure
    L = (f[0] * v + f[1] * w) * s.dx + (F.data["out"] * v("+") - F.data["in"] * w("-")) * F.measure
    return dgstudy.Forms(form, L, s.rates())


def study(problem, mesh=None, measure=None, solver=None, **sweep):
    mesh = {"cell": "triangle", "regions": HALVES} | (mesh or {})
    return dgstudy.Study(problem, mesh, {"n": 4, "degree": 2} | sweep, None, measure, solver)


def table(*arguments, **keywords):
    return study(*arguments, **keywords).run(progress=False).to_pandas()


def stokes_darcy(problem=None, measure=None, **sweep):
    given = tomllib.loads(EXAMPLE.with_suffix(".toml").read_text())
    tables = given["problem"] | (problem or {}), given["mesh"], given["sweep"] | sweep
    return dgstudy.Study(*tables, None, measure, methods=[EXAMPLE])


JUMPING = {
    "equation": contact,
    "exact": {"left": "sin(2*x + y)", "right": "3 + exp(x)*cos(2*y)"},
    "kappa": {"left": 1, "right": 5},
}
QUADRATIC = {"equation": membrane, "exact": "1 + x^2 + x*y", "exact_b": "3 - y^2 + x"}


def test_stokes_darcy_reaches_the_rates_of_taylor_hood_elements():
    points = {"bed": [0.3, 0.45], "on": [0.3, 0.5]}
    rows = stokes_darcy(measure={"points": points, "norms": ["phi_Linf"]}, n=[4, 8, 16])
    last = rows.run(progress=False).to_pandas().iloc[-1]
    for norm, rate in {"u_L2": 3, "u_H1": 2, "p_L2": 2, "phi_L2": 3, "phi_H1": 2}.items():
        assert rate - 0.05 < last[f"rate_{norm}"] < rate + 0.4
        assert last[f"verdict_{norm}"] == "ok"
    assert last.dofs == 3 * 33 * 17 + 17 * 9  # the nodes of each half
    assert last.error_phi_Linf < 1e-3
    assert last.on_p == pytest.approx(math.sin(0.3 * math.pi) * math.exp(0.5), abs=0.01)
    assert last.on_phi == pytest.approx(math.exp(0.5) * math.cos(0.6), abs=1e-3)
    assert "bed_phi" in last and "bed_p" not in last
    assert len(EXAMPLE.read_text().splitlines()) <= 60


def test_a_solution_that_meets_the_interface_conditions_needs_no_data():
    """Over a bed at y < 1/2, Poiseuille's profile slips so that u' = u/√κ, and nothing seeps."""
    profile = ["0.5 + (y - 0.5) - (y - 0.5)^2", "0"]
    problem = {"exact": profile, "exact_p": 0, "exact_phi": 0, "kappa": 0.25}
    given = {"source": [2, 0], "boundary": {"default": {"dirichlet": [profile, 0]}}}
    tables = tomllib.loads(EXAMPLE.with_suffix(".toml").read_text())
    own = {"equation": "stokes_darcy", "kappa": 0.25} | given
    measure = {"points": {"on": [0.4, 0.5]}, "errors": False}
    unknown = dgstudy.Study(
        own, tables["mesh"], tables["sweep"] | {"n": 4}, None, measure, methods=[EXAMPLE]
    )
    assert unknown.run(progress=False).to_pandas().on_ux[0] == pytest.approx(0.5, abs=1e-11)
    assert stokes_darcy(problem, n=4).run(progress=False).to_pandas().error_u_H1[0] < 1e-11


def test_a_pressure_whose_error_exceeds_its_norm_does_not_pass():
    """With so viscous a fluid, the velocity's error swamps the pressure, at the right rate."""
    last = stokes_darcy({"mu": 1e4}, n=[4, 8, 16]).run(progress=False).to_pandas().iloc[-1]
    assert last.error_p_L2 > 1.1 and last.rate_p_L2 > 2  # the norm is 1.08
    assert (last.verdict_u_H1, last.verdict_p_L2) == ("ok", "pre-asymptotic")


def test_a_solution_and_a_flux_that_jump_converge_at_the_optimal_rates():
    rows = table(JUMPING, method=broken, n=[8, 16, 32])
    last = rows.iloc[-1]
    assert [last.rate_u_L2, last.rate_u_H1, last.rate_u_energy] == pytest.approx([3, 2, 2], abs=0.1)
    assert set(last.filter(like="verdict_")) == {"ok"}
    assert "jumps" not in " ".join(rows.note.fillna(""))


def in_time(growth="1 + t", **more):
    exact = {key: f"({growth})*({QUADRATIC[key]})" for key in ("exact", "exact_b")}
    return exact | {"final_time": 0.5} | more


PAIRS = {
    "steady": {},
    "undefined outside": {"problem": {"exact": "exp(log(0.6 - x))"}},
    "null space": {"problem": {"boundary": {"default": "neumann"}}},
    "fluxes": {"method": with_a_flux},
    "advection": {"problem": {"wind": 2}},
    "nonlinearity": {"problem": {"reaction": "1 + a^2"}},
    "time": {"problem": in_time(), "steps": 2, "scheme": ["bdf2", "crank-nicolson"]},
    "nonlinear in time": {"problem": in_time(reaction="a"), "steps": 2},
    "stages": {"problem": in_time(), "steps": 2, "scheme": ["sdirk3", "radau3"]},
    "explicit": {"problem": in_time(final_time=1e-6), "steps": 2, "scheme": "ssprk3"},
    "step-limit": {"problem": in_time(), "steps": 2, "measure": {"constants": ["dt_max"]}},
    "waves": {"problem": in_time("1 + t + t^2", time_derivative=2), "steps": 2},
    "Dt": {"problem": in_time(), "steps": 2, "term": "own"},
    "imex": {"problem": in_time("1", wind=2), "steps": 2, "scheme": "imex2"},
    "periodicity": {"problem": {"exact": "x^2", "exact_b": "3 - x"}, "mesh": {"periodic": ["y"]}},
    "iteration": {"solver": {"kind": "iterative"}},
    "condensation": {"solver": {"condense": True}, "degree": 3},
    "perturbation": {"mesh": {"perturbation": 0.2}},
    "layers": {"mesh": {"layer": "shishkin", "layer_width": 0.01, "towards": ["ymin"]}},
    "quadrilaterals": {"mesh": {"cell": "quadrilateral"}},
    "tetrahedra": {"mesh": {"cell": "tetrahedron"}, "n": 2},
    "intervals": {"problem": {"exact": "x^2", "exact_b": "3 - x"}, "mesh": {"cell": "interval"}},
}
CHEAP = ("steady", "null space", "time")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name not in CHEAP)) for name in PAIRS]
)
def test_fields_on_regions_are_exact_where_the_space_holds_them(name):
    keys = {"method": continuous} | PAIRS[name]
    rows = table(QUADRATIC | keys.pop("problem", {}), **keys)
    assert set(rows.status) == {"ok"}, list(rows.note)
    assert rows.filter(regex="^error_").max(axis=None) < 1e-8, list(rows.note)


@pytest.mark.long
def test_a_closed_bed_leaves_one_constant_free_in_both_pressures():
    given = tomllib.loads(EXAMPLE.with_suffix(".toml").read_text())
    regions = {"porous": "x > 0.75", "fluid": "x < 0.75"}
    mesh = {"cell": "triangle", "regions": regions, "periodic": ["y"]}
    problem = {
        "equation": "stokes_darcy",
        "exact": ["1", "x^2"],
        "exact_p": "7 + x",
        "exact_phi": "7 - x^2",
        "boundary": {"xmax": "neumann"},
    }
    sweep = given["sweep"] | {"n": 4}
    rows = dgstudy.Study(problem, mesh, sweep, methods=[EXAMPLE]).run(progress=False).to_pandas()
    assert rows.status[0] == "ok", rows.note[0]
    assert rows.filter(regex="^error_").max(axis=None) < 1e-9


@pytest.mark.long
def test_without_an_exact_solution_the_method_of_higher_degree_stands_in():
    problem = {"equation": membrane, "source": "sin(pi*y)", "source_b": 0}
    last = table(problem, method=continuous, n=[4, 8, 16], degree=1).iloc[-1]
    assert last.estimated and [last.rate_a_L2, last.rate_b_H1] == pytest.approx([2, 1], abs=0.15)


def test_pictures_leave_out_what_lies_outside_a_region(tmp_path):
    study(QUADRATIC, measure={"paraview": True}, method=continuous).run(tmp_path, progress=False)
    with np.load(next((tmp_path / "pictures").glob("*.npz"))) as picture:
        x, a, b = picture["points"][:, 0], picture["a"].ravel(), picture["b"].ravel()
    assert np.isnan(a[x > 0.501]).all() and np.isfinite(a[x < 0.499]).all()
    assert (np.isnan(a) != np.isnan(b)).all()


def errors():
    free = QUADRATIC | {"exact": "sin(x + y)", "boundary": {"default": "neumann"}}
    studies = (
        stokes_darcy(measure={"points": {"on": [0.5, 0.5]}}, n=8),
        study(JUMPING, {"perturbation": 0.2}, method=broken, n=8),
        study(free, method=continuous, n=8),
        study(QUADRATIC | in_time("exp(t)"), method=continuous, n=8, steps=2),
    )
    tables = (s.run(parallel="together", progress=False).to_pandas() for s in studies)
    return [rows.filter(regex="^(error_|on_|dofs|ranks)").iloc[0].to_dict() for rows in tables]


def test_three_ranks_give_the_errors_of_one(python):
    shared = json.loads(python(__file__, ranks=3).stdout.splitlines()[-1])
    for one, three in zip(errors(), shared, strict=True):
        assert (one.pop("ranks"), three.pop("ranks")) == (1, 3)
        assert three == pytest.approx(one, rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"mesh": {"regions": {"west": "x < 0.5", "right": "x > 0.5"}}}, '"left", which is no reg'),
        ({"mesh": {"regions": {"left": 1}}}, "must give a condition"),
        ({"problem": JUMPING, "method": broken, "mesh": {"agglomerate": 2}}, "conforming"),
        ({"measure": {"estimator": True}}, "estimator|no terms on an interface"),
        ({"measure": {"eigenvalues": 2}}, "no terms on an interface"),
        ({"method": "sipg"}, "live on different regions"),
        ({"problem": JUMPING, "method": "sipg"}, "no term for the conditions"),
        ({"mesh": {"regions": {"left": "x < 0.4", "right": "x > 0.4"}}}, "cuts the cell"),
        ({"mesh": {"regions": {"left": "x < 0.5", "right": "x > 0.75"}}}, "lies in 0 regions"),
        (
            {"mesh": {"regions": HALVES | {"right": "x > 0.75", "gap": "x > 0.5 and x < 0.75"}}},
            "share no facet",
        ),
        (
            {
                "mesh": {
                    "regions": {
                        "left": "x < 0.5",
                        "right": "x > 0.5 and y < 0.5",
                        "rock": "x > 0.5 and y > 0.5",
                    }
                }
            },
            "no condition is stated there",
        ),
    ],
)
def test_what_would_be_another_problem_is_refused(keys, words):
    keys = {"problem": QUADRATIC, "method": continuous} | keys
    with pytest.raises(StudyError, match=words):
        rows = table(**keys)
        assert rows.status[0] == "failed"
        raise StudyError(rows.note[0])


if __name__ == "__main__":
    found = errors()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(found))
