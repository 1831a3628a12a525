"""Convection and the symmetric stress."""

import pytest
from studies import run, study, table, verdicts
from ufl import div, dot, grad, inner

import dgstudy
from dgstudy import StudyError
from dgstudy.testing import assert_converges

LONG = pytest.mark.long
FLOW = {"equation": "navier-stokes"}
QUADRATIC = FLOW | {"exact": ["y^2 + x", "x^2 - y"], "exact_pressure": "x - y", "viscosity": 0.1}
LINEAR = FLOW | {"exact": ["x + 2*y", "3*x - y"], "viscosity": 0.1}
AT_REST = {"initial": [0, 0]}
OUTLET = {"boundary": {"xmax": "traction"}}
LID = {"boundary": {"ymax": {"dirichlet": [1, 0]}}}
ROTATION = {
    "equation": "stokes",
    "viscosity": "exp(3*x)",
    "boundary": {"default": {"dirichlet": ["-(y-0.5)", "x-0.5"]}},
}
PROBE = {"points": {"q": [0.5, 0.75]}, "errors": False}


@pytest.mark.long_for("problem0-taylor-hood-2")
@pytest.mark.parametrize(
    ("problem", "method", "degree"),
    [
        (QUADRATIC, "taylor-hood", 2),
        *(
            pytest.param(*entry, marks=LONG)
            for entry in [
                (QUADRATIC | OUTLET, "scott-vogelius", 2),
                (LINEAR | OUTLET, ["mini", "crouzeix-raviart", "sipg", "hdiv", "hdg"], 1),
                (LINEAR | OUTLET | {"stress": "symmetric"}, ["mini", "sipg", "hdiv", "hdg"], 1),
                (LINEAR | {"boundary": {"ymin": "slip"}}, ["mini", "hdiv", "hdg"], 1),
            ]
        ),
    ],
)
def test_a_polynomial_flow_is_found_from_rest(problem, method, degree):
    rows = table(problem | AT_REST, method=method, degree=degree, n=2)
    assert rows.iterations.max() > 1 and not rows.note.str.contains("differs").any()
    assert (rows[["error_u_H1", "error_pressure_L2"]] < 1e-11).all(axis=None)
    assert verdicts(rows) == {"round-off"}


@LONG
def test_a_linear_flow_is_found_from_rest_in_three_dimensions():
    problem = FLOW | {"exact": ["y + x", "z - y", "x"], "initial": [0, 0, 0]}
    assert table(problem, "tetrahedron", method="crouzeix-raviart", n=1).error_u_H1[0] < 1e-11


@LONG
def test_hdiv_is_divergence_free_and_independent_of_the_pressure():
    problem = FLOW | {"exact": ["sin(y)", "cos(x)"], "viscosity": 0.01, "exact_pressure": "k*x^5"}
    rows = table(problem, parameters={"k": [0, 1e4]}, method=["hdiv", "hdg"], n=4, degree=1)
    for _, pair in rows.groupby("method"):
        assert pair.error_u_H1.iloc[1] == pytest.approx(pair.error_u_H1.iloc[0], rel=1e-8)
    assert (rows.error_div_L2 < 1e-10).all()


@LONG
@pytest.mark.parametrize("method", ["taylor-hood", "hdiv"])
def test_the_schemes_keep_their_orders(method):
    problem = FLOW | {"exact": ["y^2*sin(t)", "x^2*exp(t)"], "exact_pressure": "x*cos(2*t)"}
    sweep = {"scheme": ["euler", "crank-nicolson", "bdf2"], "steps": [8, 16, 32]}
    results = run(problem | {"final_time": 1}, method=method, degree=2, n=2, **sweep)
    assert_converges(results)
    last = results.to_pandas().query("steps == 32")
    assert last.rate_u_L2.tolist() == pytest.approx([1, 2, 2], abs=0.1)


@LONG
def test_the_driven_cavity_has_the_velocity_of_ghia_ghia_and_shin():
    """At Re = 1000, from their table of 1982, as public codes quote it."""
    measure = {"points": {"c": [0.5, 0.5]}, "errors": False}
    row = table(FLOW | LID | {"viscosity": 1e-3}, measure=measure, method="hdiv", degree=2, n=16)
    assert row.c_ux[0] == pytest.approx(-0.0608, abs=0.004)


@dgstudy.method("stokes", degrees=[2])
def scaled(s):
    """Taylor–Hood, with the momentum equation over −μ."""
    (u, p), (v, q) = s.arguments("Lagrange", s.element("Lagrange", 1, scalar=True))
    mu = s.problem.viscosity
    a = (-inner(grad(u), grad(v)) + p * div(v) / mu + q * div(u)) * s.dx
    return dgstudy.Forms(a, -dot(s.problem.source, v) / mu * s.dx, s.rates())


@dgstudy.method("stokes", "navier-stokes", degrees=[2])
def declared(s):
    (u, p), (v, q) = s.arguments("Lagrange", s.element("Lagrange", 1, scalar=True))
    a, L = s.galerkin(u, v)
    return dgstudy.Forms(a - (p * div(v) + q * div(u)) * s.dx, L, s.rates())


@LONG
def test_an_own_method_for_stokes_flow_gains_the_convection_once():
    inherited = dgstudy.method("stokes", name="inherited", degrees=[2])(declared.function)
    rows = table(QUADRATIC | AT_REST, method=[scaled, declared, inherited], n=2)
    assert (rows[["error_u_H1", "error_pressure_L2"]] < 1e-11).all(axis=None)


def test_a_rotation_is_free_of_the_symmetric_stress_whatever_the_viscosity():
    sweep = {"method": "taylor-hood", "n": 4}
    row = table(ROTATION | {"stress": "symmetric"}, measure=PROBE, **sweep).iloc[0]
    assert (row.q_ux, row.q_pressure) == pytest.approx((-0.25, 0), abs=1e-12)
    assert "viscosity" not in str(row.note)
    assert 'problem.stress = "symmetric"' in table(ROTATION, measure=PROBE, **sweep).note[0]
    chosen = table(ROTATION | {"stress": "gradient"}, measure=PROBE, **sweep)
    assert "viscosity" not in str(chosen.note[0])


def test_forms_that_lack_the_symmetric_stress_or_its_korn_inequality_are_refused():
    for method, cause in (("crouzeix-raviart", "Korn"), (scaled, "no sym or transpose")):
        with pytest.raises(StudyError, match=cause):
            study(ROTATION | {"stress": "symmetric"}, method=["taylor-hood", method], n=2)


@LONG
def test_the_symmetric_stress_leaves_rotations_free_and_needs_a_balanced_moment():
    free = {"equation": "stokes", "stress": "symmetric", "boundary": {"default": "traction"}}
    problem = free | {"exact": ["y^2 + x", "x^2 - y"], "exact_pressure": "x"}
    assert verdicts(table(problem, method="taylor-hood", n=2)) == {"round-off"}
    with pytest.raises(StudyError, match="force and moment"):
        run(free | {"source": ["0.5 - y", "x - 0.5"]}, method="taylor-hood", n=2)


@LONG
def test_auto_is_above_the_threshold_with_the_symmetric_stress():
    measure = {"constants": ["sigma_min"], "errors": False}
    rows = table(ROTATION | {"stress": "symmetric"}, measure=measure, method="sipg", n=3)
    assert 2.5 <= rows.sigma[0] / rows.sigma_min[0] < 10
