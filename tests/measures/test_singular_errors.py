"""Errors against a singular exact solution, checked by integration in polar coordinates."""

import json
import math

import numpy as np
import pytest
from scipy.integrate import dblquad, quad
from studies import SMOOTH, study, table
from ufl import grad, inner

import dgstudy
from dgstudy.measures.errors.singular import may_be_singular

CORNER = "(x^2 + y^2)^(1/3)*sin(2/3*where(atan2(y, x) < 0, atan2(y, x) + 2*pi, atan2(y, x)))"
# With these data the computed solution is zero, and its errors are the norms of `exact`.
NO_DATA = {"source": 0, "boundary": {"default": {"dirichlet": 0}}}
long = pytest.mark.long


def corner(z):
    """The value, and the gradient as a complex number."""
    r, angle = abs(z), np.angle(z) % (2 * np.pi)
    slope = 2 / 3 * r ** (-1 / 3) * (np.sin(-angle / 3) + 1j * np.cos(angle / 3))
    return r ** (2 / 3) * np.sin(2 * angle / 3), slope


def polar_errors(u, degree):
    """In L2 and H1. Each cell is a fan about its vertex nearest the corner, with r = t³."""
    space, nodes = u.function_space, u.function_space.tabulate_dof_coordinates() @ [1, 1j, 0]
    t, w = np.polynomial.legendre.leggauss(40)
    t, w, squares = (t + 1) / 2, w / 2, np.zeros(2)
    for dofs in space.dofmap.list:
        vertices = nodes[dofs[: 3 if len(dofs) < (degree + 1) ** 2 else 4]]
        powers = [
            (i, j) for i in range(degree + 1) for j in range(degree + 1 - i * (len(vertices) == 3))
        ]
        apex, *others = sorted(vertices, key=abs)
        others.sort(key=lambda v: np.angle((v - apex) / (vertices.mean() - apex)))
        local = nodes[dofs] - apex
        matrix = np.transpose([local.real**i * local.imag**j for i, j in powers])
        c = np.zeros((degree + 1, degree + 1))
        c[*np.transpose(powers)] = np.linalg.solve(matrix, u.x.array[dofs])
        for a, b in zip(np.array(others) - apex, np.array(others[1:]) - apex, strict=False):
            z = np.outer(t**3, a + t * (b - a))
            weights = np.outer(3 * t**5 * w, w) * abs((a.conjugate() * b).imag)
            polynomials = (c, *(np.polynomial.polynomial.polyder(c, axis=i) for i in (0, 1)))
            value, dx, dy = (
                np.polynomial.polynomial.polyval2d(z.real, z.imag, p) for p in polynomials
            )
            exact, slope = corner(apex + z)
            squares += [
                (weights * abs(e) ** 2).sum() for e in (exact - value, slope - dx - 1j * dy)
            ]
    return np.sqrt(squares)


@pytest.mark.parametrize(
    ("cell", "degree", "grading"),
    [
        ("triangle", 1, 1),
        ("triangle", 3, 1),
        pytest.param("triangle", 3, 4, marks=long),
        pytest.param("triangle", 6, 1, marks=long),
        pytest.param("quadrilateral", 3, 1, marks=long),
    ],
)
def test_errors_at_a_reentrant_corner_are_those_in_polar_coordinates(cell, degree, grading):
    mesh = {"cell": cell, "shape": "l-shape", "grading": grading}
    solution = study({"exact": CORNER}, mesh, method="cg", n=4, degree=degree).solve()
    found = [solution.row["error_u_L2"], solution.row["error_u_H1"]]
    assert found == pytest.approx(polar_errors(solution.u, degree), rel=2e-4)


def over_square(power):
    """∫ r^power over the unit square, about a corner."""
    return 2 * quad(lambda angle: math.cos(angle) ** -(power + 2), 0, math.pi / 4)[0] / (power + 2)


def over_cube(power):
    return 3 * dblquad(lambda y, z: (1 + y * y + z * z) ** (power / 2), 0, 1, 0, 1)[0] / (power + 3)


def about(x, y, power):
    """The same about any point of the square."""

    def fan(height, length):
        edge = quad(lambda s: math.hypot(height, s) ** power, 0, length)[0]
        return height * edge / (power + 2)

    return sum(fan(a, b) + fan(b, a) for a in (x, 1 - x) for b in (y, 1 - y))


RADIAL = {
    "an end": ("interval", "(x^2)^(a/2)", 0.55, lambda q: 1 / (q + 1)),
    "a corner": ("triangle", "(x^2 + y^2)^(a/2)", 0.1, over_square),
    "a vertex": (
        "triangle",
        "((x - 0.5)^2 + (y - 0.5)^2)^(a/2)",
        0.1,
        lambda q: about(0.5, 0.5, q),
    ),
    "inside": ("triangle", "((x - 0.3)^2 + (y - 0.6)^2)^(a/2)", 0.5, lambda q: about(0.3, 0.6, q)),
    "a square's corner": ("quadrilateral", "(x^2 + y^2)^(a/2)", 0.1, over_square),
    "an edge": ("tetrahedron", "(x^2 + y^2)^(a/2)", 0.25, over_square),
    "a cube's edge": ("hexahedron", "(x^2 + y^2)^(a/2)", 0.25, over_square),
    "a point in space": ("tetrahedron", "(x^2 + y^2 + z^2)^(a/2)", -0.3, over_cube),
    "a cube's corner": ("hexahedron", "(x^2 + y^2 + z^2)^(a/2)", -0.3, over_cube),
    "a polygon's corner": ("polygon", "(x^2 + y^2)^(a/2)", 0.25, over_square),
}
QUICK = ("an end", "a corner", "an edge")


@pytest.mark.parametrize(
    "place", [pytest.param(p, marks=[long] * (p not in QUICK)) for p in RADIAL]
)
def test_the_norms_of_a_power_of_the_distance_come_out(place):
    cell, exact, a, integral = RADIAL[place]
    method = "sipg" if cell == "polygon" else "cg"
    (row,) = table({"exact": exact} | NO_DATA, cell, {"a": a}, method=method, n=2).itertuples()
    assert row.error_u_L2**2 == pytest.approx(integral(2 * a), rel=1e-3)
    assert row.error_u_H1**2 == pytest.approx(a**2 * integral(2 * a - 2), rel=1e-3)
    assert "integrated" not in row.note


def test_singular_terms_on_facets_and_in_own_measures_come_out():
    @dgstudy.measure("u")
    def side(s, e):
        return e.dx(0) ** 2 * s.ds("ymin")

    @dgstudy.measure("u", kind="functional")
    def work(s, u):
        return inner(grad(u), grad(u)) * s.dx

    a, measure = 0.6, {"norms": [side], "functionals": [work]}
    problem = {"exact": "(x^2 + y^2)^(a/2)"} | NO_DATA
    rows = table(problem, "triangle", {"a": a}, measure, method="sipg", n=1, sigma=20)
    (row,) = rows.itertuples()
    inside = a**2 * over_square(2 * a - 2)
    sides = 2 / (2 * a + 1) + 2 * quad(lambda s: (1 + s * s) ** a, 0, 1)[0]
    assert row.error_u_side**2 == pytest.approx(a**2 / (2 * a - 1), rel=2e-4)
    assert row.error_u_work == pytest.approx(inside, rel=2e-4)
    assert row.error_u_energy**2 == pytest.approx(inside + 20 / 0.5 * sides, rel=2e-5)


def test_an_infinite_norm_is_said_to_be_none():
    problem = {"exact": "(x^2)^(a/2)"} | NO_DATA
    (row,) = table(problem, "interval", {"a": 0.4}, method="cg", n=2).itertuples()
    assert "the error in u_H1 and u_energy could not be integrated" in row.note
    assert row.error_u_L2**2 == pytest.approx(1 / 1.8, rel=1e-4)


@long
def test_a_logarithm_within_a_cell_is_not_given_a_finite_energy():
    problem = {"exact": "log((x - a)^2 + (y - 0.6)^2)"} | NO_DATA
    rows = table(problem, "triangle", {"a": [0.13, 0.3, 0.37, 0.5, 0.71]}, method="cg", n=2)
    assert rows.note.str.contains("error in u_H1 and u_energy could not be integrated").all()


@long
@pytest.mark.parametrize(
    ("problem", "method", "mesh"),
    [
        ({"equation": "elliptic", "exact": "sqrt(0.01 + x^2 + y^2)"}, "hdg", "triangle"),
        ({"equation": "elliptic", "exact": "sqrt(0.01 + x^2 + y^2)"}, "sipg", "quadrilateral"),
        ({"equation": "stokes", "exact": ["sqrt(0.01 + y)", "x^3"]}, "hdiv", "triangle"),
        ({"equation": "stokes", "exact": ["sqrt(0.01 + y)", "x^3"]}, "mini", "triangle"),
        ({"equation": "biharmonic", "exact": "sqrt(0.01 + x^2 + y^2)"}, "c0ip", "triangle"),
    ],
)
def test_sampled_integrands_are_the_compiled_ones(problem, method, mesh, monkeypatch):
    """The correction is a difference from the compiled rule, on every kind of element."""
    from dgstudy.measures.errors import error_norms

    compared, by_cell = [], error_norms.ErrorNorms.errors

    def comparing(norms):
        sums = np.zeros(len(norms.names))
        for group in norms._corrections._groups:
            sums += group.by_rule(group.degree).sum(axis=(0, 1))
        kept = [i for i in range(len(sums)) if i != norms.energy or not norms._jumps]
        compared.append((sums[kept], norms._by_cell().sum(axis=0)[kept]))
        return by_cell(norms)

    monkeypatch.setattr(error_norms.ErrorNorms, "errors", comparing)
    degree = {} if method == "mini" else {"degree": 2}
    rows = table(problem, {"cell": mesh, "perturbation": 0.2}, method=method, n=3, **degree)
    assert list(rows.status) == ["ok"], rows.note[0]
    np.testing.assert_allclose(*compared[0], rtol=1e-9, atol=1e-20)


@pytest.mark.parametrize(
    ("exact", "singular"),
    [(SMOOTH, False), ("x^2/3 + tanh(y)", False), (CORNER, True), ("x^3/(x^2 + y^2)", True)],
)
def test_only_formulas_that_could_be_singular_are_examined(exact, singular):
    plan = study({"exact": exact}, method="cg", n=2)._plan
    assert may_be_singular(plan.probe.problem(plan.cases[0])) == singular


@long
def test_two_ranks_integrate_as_one_does(python):
    script = f"""
import json, dgstudy
from mpi4py import MPI
mesh, sweep = {{"cell": "triangle", "shape": "l-shape"}}, {{"method": "sipg", "n": 4, "degree": 3}}
row = dgstudy.Study({{"equation": "elliptic", "exact": "{CORNER}"}}, mesh, sweep).solve().row
if not MPI.COMM_WORLD.rank:
    print(json.dumps([row[f"error_u_{{norm}}"] for norm in ("L2", "H1", "energy")]))
"""
    one, two = (json.loads(python("-c", script, ranks=ranks).stdout) for ranks in (1, 2))
    assert two == pytest.approx(one, rel=1e-9)
