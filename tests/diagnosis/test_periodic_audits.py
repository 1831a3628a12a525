"""Audits on periodic problems, of methods that have no terms on the periodic sides."""

import pytest
import ufl
from studies import study
from ufl import avg, div, dot, grad, jump

import dgstudy
from dgstudy.testing import assert_sound

TORUS = """
from ufl import avg, dot, grad, jump
import dgstudy

@dgstudy.method("transport")
def torus(s, lean=1.0):
    u, v = s.arguments("DG")
    b = s.problem.advection
    b_n = dot(b("+"), s.n("+"))
    flux = b_n * avg(u) + lean * abs(b_n) / 2 * jump(u)
    a = -u * dot(b, grad(v)) * s.dx + flux * jump(v) * s.dS
    return dgstudy.Forms(a, s.problem.source * v * s.dx, {"u_L2": s.degree + 0.5})
"""
WAVE = """
problem = { equation = "transport", advection = [1], exact = "sin(2*pi*(x - t))", final_time = 0.1 }
mesh = { cell = "interval", periodic = ["x"] }
sweep = { method = "torus", lean = [1, -1], n = [8, 16, 32], degree = 1, steps = "n" }
"""
RING = {"cell": "interval", "periodic": ["x"]}
CHANNEL = {"cell": "triangle", "periodic": ["x"]}
long = pytest.mark.long


def advected(s, u, v, b, lean):
    """div(bu), with the flux from upwind for lean = 1 and from downwind for lean = −1."""
    b_n = dot(b("+"), s.n("+"))
    flux = b_n * avg(u) + lean * abs(b_n) / 2 * jump(u)
    return -u * dot(b, grad(v)) * s.dx + flux * jump(v) * s.dS


@dgstudy.method("transport")
def leaning(s, lean=1.0, source=1.0):
    (u, v), p = s.arguments("DG"), s.problem
    a = advected(s, u, v, p.advection, lean) + (p.reaction - div(p.advection)) * u * v * s.dx
    return dgstudy.Forms(a, source * p.source * v * s.dx, {"u_L2": s.degree + 0.5})


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=long)])
def test_a_downwind_method_is_faulty_and_an_upwind_one_has_no_note(ranks, tmp_path, python):
    (tmp_path / "torus.py").write_text(TORUS)
    (tmp_path / "wave.toml").write_text(WAVE)
    flags = ["--methods", "torus.py", "--out", "out", "--no-report", "--check"]
    python("-m", "dgstudy", "run", "wave.toml", *flags, ranks=ranks, status=1, cwd=tmp_path)
    rows = dgstudy.Results.load(tmp_path / "out").to_pandas().query("n == 32").set_index("lean")
    assert (rows.verdict_u_L2[-1], rows.cause[-1]) == ("faulty", "unstable")
    assert rows.verdict_u_L2[1] in ("ok", "better")
    assert rows.note.isna()[1]


@pytest.mark.filterwarnings("ignore:.*consistency")  # which an unstable form may leave open
@pytest.mark.parametrize(
    ("problem", "mesh"),
    [
        ({"advection": [1], "reaction": 1}, RING),
        ({"advection": [1e-3], "reaction": -1, "final_time": 1e3}, RING),
        pytest.param({"advection": ["2 + sin(2*pi*x)"], "final_time": 1}, RING, marks=long),
        pytest.param({"advection": [1, 0], "reaction": 1}, CHANNEL, marks=long),
        pytest.param({"advection": [1, 0], "final_time": 1}, CHANNEL, marks=long),
        pytest.param(
            {"advection": [1, 2], "reaction": 1},
            {"cell": "quadrilateral", "periodic": ["x", "y"]},
            marks=long,
        ),
        pytest.param(
            {"advection": [1, 2, 3], "final_time": 1},
            {"cell": "hexahedron", "periodic": ["x", "y", "z"]},
            marks=long,
        ),
    ],
    ids=["steady", "growing", "varying", "channel", "channel in time", "torus", "3D"],
)
def test_only_the_flux_from_downwind_is_unstable(problem, mesh):
    steps = {"steps": 4} if "final_time" in problem else {}
    assert_sound(leaning, problem, mesh, lean=[1, 0.1], strict=True, **steps)
    with pytest.raises(AssertionError, match=r"upwind \(cause: unstable\)"):
        assert_sound(leaning, problem, mesh, lean=-1, **steps)


def test_a_wrong_source_is_inconsistent_on_a_periodic_mesh():
    with pytest.raises(AssertionError, match=r"in the cells.*cause: inconsistent"):
        assert_sound(leaning, {"advection": [1], "reaction": 1}, RING, source=1.001)


@long
def test_downwinding_is_found_in_a_users_own_equation():
    @dgstudy.equation()
    def drift(p, u):
        return dgstudy.Model(u.dx(0))

    @dgstudy.method(drift)
    def mine(s, lean=1.0):
        u, v = s.arguments("DG")
        a = advected(s, u, v, ufl.as_vector([1.0]), lean)
        return dgstudy.Forms(a, s.problem.source * v * s.dx, {"u_L2": 1.5})

    def drifting(lean):
        problem = {"equation": drift, "exact": "sin(2*pi*(x - t))", "final_time": 1}
        return study(problem, RING, method=mine, lean=lean, n=8, steps=8)

    assert_sound(drifting(1), strict=True)
    with pytest.raises(AssertionError, match="cause: unstable"):
        assert_sound(drifting(-1))


@long
def test_downwinding_is_found_where_diffusion_would_hide_it_on_finer_cells():
    @dgstudy.method("elliptic")
    def mine(s, lean=1.0):
        (u, v), p = s.arguments("DG"), s.problem
        a = advected(s, u, v, p.advection, lean) + p.diffusion * dot(grad(u), grad(v)) * s.dx
        for F in s.facets():
            du, dv = (dot(F.mean(grad(w)), F.n) for w in (u, v))
            terms = (20 / F.h * F.jump(u) - du) * F.jump(v) - dv * F.jump(u)
            a += F.mean(p.diffusion) * terms * F.measure
        return dgstudy.Forms(a, p.source * v * s.dx, {"u_L2": 1.5})

    problem = {"advection": [1], "diffusion": 1e-4, "final_time": 1}
    assert_sound(mine, problem, RING, lean=1, n=32, steps=4, strict=True)
    with pytest.raises(AssertionError, match="cause: unstable"):
        assert_sound(mine, problem, RING, lean=-1, n=32, steps=4)


@long
@pytest.mark.parametrize(
    ("method", "problem", "mesh"),
    [
        ("sipg", {}, RING),
        ("sipg", {"diffusion": "2 + sin(2*pi*x)"}, CHANNEL),
        ("nipg", {"diffusion": "u", "exact": "2 + sin(2*pi*x)", "reaction": 1}, RING),
        ("hdg", {"reaction": 1}, RING),
        ("c0ip", {"equation": "biharmonic"}, RING),
        ("cg", {"equation": "elasticity", "mu": 1, "lambda": 2}, CHANNEL),
        ("taylor-hood", {"equation": "stokes"}, CHANNEL | {"periodic": ["x", "y"]}),
        ("scott-vogelius", {"equation": "stokes"}, CHANNEL),
        ("mini", {"equation": "navier-stokes"}, CHANNEL),
    ],
)
def test_the_built_in_methods_pass_each_audit_on_a_periodic_mesh(method, problem, mesh):
    degree = 1 if method == "mini" else 2
    periodic = study(problem, mesh, None, {"errors": False}, method=method, degree=degree, n=4)
    assert_sound(periodic, strict=True)
