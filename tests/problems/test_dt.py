"""`Dt` in equations and forms. Most solutions are ones that the space and the scheme hold."""

from pathlib import Path

import pytest
from studies import finest, study, table, verdicts
from ufl import Identity, div, dot, grad, inner, sym

import dgstudy
from dgstudy import Dt, Model, StudyError

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
LINEAR = {"exact": "(1 + x + x^2)*(1 + t)", "final_time": 0.5}
QUADRATIC = LINEAR | {"exact": "(1 + x + x^2)*(1 + t + t^2)"}
SWEEP = {"n": 3, "degree": 2, "steps": 4}


@dgstudy.equation(boundaries=["dirichlet", "neumann", "absorbing"])
def viscous_string(problem, u):
    stress = grad(u) + 0.1 * grad(Dt(u))
    absorbing = dot(stress, problem.n) + Dt(u)
    return Model(Dt(Dt(u)) + 3 * Dt(u) - div(stress), stress, {"absorbing": absorbing})


@dgstudy.equation()
def growing(problem, u):
    return Model(Dt((1 + problem.t) * u) - div(grad(u)), grad(u))


@dgstudy.equation()
def porous(problem, u):
    return Model(Dt(u**2) - div(grad(u)), grad(u))


@dgstudy.equation()
def sobolev(problem, u):
    return Model(Dt(u - div(grad(u))), Dt(grad(u)))


@dgstudy.equation(fields={"u": "vector", "p": "scalar"})
def two_field(problem, u, p):
    stress = 2 * sym(grad(u)) - p * Identity(problem.dimension)
    return Model([-div(stress), Dt(div(u)) - div(grad(p))], [stress, grad(p)])


@dgstudy.method("elliptic", growing)
def steady_form(s):
    u, v = s.arguments("Lagrange")
    return dgstudy.Forms(dot(grad(u), grad(v)) * s.dx, s.problem.source * v * s.dx)


@dgstudy.method("elliptic")
def own_mass(s):
    u, v = s.arguments("Lagrange")
    a, L = s.galerkin(u, v)
    return dgstudy.Forms(Dt(u) * v * s.dx + a, L, s.rates())


W = "(1 + x + x^2)"


@pytest.mark.parametrize("method", [pytest.param("cg", marks=pytest.mark.long), "sipg"])
@pytest.mark.parametrize(
    ("equation", "problem", "source"),
    [
        (viscous_string, QUADRATIC, f"(5 + 6*t)*{W} - 2*(1 + t + t^2) - 0.2*(1 + 2*t)"),
        (growing, LINEAR, f"2*(1 + t)*{W} - 2*(1 + t)"),
        (porous, LINEAR, f"2*(1 + t)*{W}^2 - 2*(1 + t)"),
        (sobolev, LINEAR, f"{W} - 2"),
    ],
)
def test_the_source_is_derived_through_dt(equation, problem, source, method):
    problem = problem | {"equation": equation, "source": source}
    rows = table(problem, "interval", method=method, scheme=["bdf2", "radau3", "gauss4"], **SWEEP)
    assert (rows.error_u_L2[int(equation is viscous_string) :] < 1e-8).all()
    assert not rows.note.str.contains("differs", na=False).any()


def test_a_boundary_condition_may_hold_dt():
    data = "3*(1 + t + t^2) + 3.3*(1 + 2*t)"
    problem = QUADRATIC | {"equation": viscous_string, "boundary": {"xmax": {"absorbing": data}}}
    sweep = SWEEP | {"steps": 30, "scheme": ["newmark", "leapfrog"]}
    rows = table(problem, "interval", method=["cg", "sipg"], **sweep)
    assert (rows.error_u_L2 < 1e-8).all()


def test_a_field_without_dt_is_algebraic():
    problem = {"equation": two_field, "final_time": 0.5}
    problem |= {"exact": ["x^2*(1 + t)"], "exact_p": "(1 + x)*(2 - t)"}
    schemes = ["euler", "crank-nicolson", "gauss4"]
    rows = table(problem, "interval", method="cg", scheme=schemes, **SWEEP)
    assert (rows[["error_u_L2", "error_p_L2"]] < 1e-7).all(axis=None)
    with pytest.raises(StudyError, match="Take an implicit scheme"):
        table(problem, "interval", method="cg", scheme="rk4", **SWEEP)


def test_a_forms_own_mass_term_takes_the_place_of_the_equations():
    assert table(LINEAR, "interval", method=own_mass, **SWEEP).error_u_L2[0] < 1e-10
    rows = table(LINEAR | {"capacity": 2}, "interval", method=own_mass, **SWEEP)
    assert "lack the capacity" in rows.note[0]


def test_without_final_time_dt_vanishes():
    problem = {"equation": viscous_string, "exact": "x^2", "source": -2}
    assert table(problem, "interval", method="sipg", n=3, degree=2).error_u_L2[0] < 1e-10


def test_a_form_that_leaves_out_the_equations_dt_fails():
    rows = table(LINEAR | {"equation": growing}, "interval", method=steady_form, **SWEEP)
    assert "lacks the terms with Dt(...)" in rows.note[0]


def test_a_capacity_beside_dt_is_refused():
    with pytest.raises(StudyError, match="a capacity has no place"):
        study(LINEAR | {"equation": growing, "capacity": 2}, "interval", method="cg", **SWEEP)


@pytest.mark.long
def test_a_sound_form_with_dt_passes_and_a_lost_factor_is_faulty():
    @dgstudy.method(growing)
    def unscaled(s):
        u, v = s.arguments("Lagrange")
        a = Dt(u) * v + u * v + inner(grad(u), grad(v))
        return dgstudy.Forms(a * s.dx, s.problem.source * v * s.dx, s.rates())

    sweep = SWEEP | {"n": [4, 8, 16], "steps": "n", "scheme": "radau3"}
    problem = LINEAR | {"exact": "exp(x)*(1 + t)"}
    sound = table(problem | {"equation": viscous_string}, "interval", method="sipg", **sweep)
    assert verdicts(sound) == {"ok"}
    faulty = table(problem | {"equation": growing}, "interval", method=unscaled, **sweep)
    assert verdicts(faulty) == {"faulty"}


@pytest.mark.long
def test_biots_problem_reaches_its_rates_with_each_scheme():
    biot = dgstudy.Study.from_file(EXAMPLES / "biot.toml", methods=[EXAMPLES / "biot.py"])
    rows = finest(biot.run(progress=False).to_pandas(), "scheme")
    assert (rows[["rate_u_H1", "rate_p_H1", "rate_phi_L2"]] > 1.95).all(axis=None)
    assert verdicts(rows) == {"ok"}
    assert len((EXAMPLES / "biot.py").read_text().splitlines()) <= 40
