"""A function that returns forms or a solution as a study, and constants of forms in blocks."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, ds, dx, grad, inner

import dgstudy
from dgstudy import constants
from dgstudy.testing import assert_converges, assert_sound, convergence

N = [8, 16, 32]


def rod(domain, degree, sign=1.0):
    V = fem.functionspace(domain, ("Lagrange", degree))
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)
    exact, c = ufl.cos(2 * ufl.SpatialCoordinate(domain)[0]), fem.Constant(domain, sign)
    a = dot(grad(u), grad(v)) * dx + u * v * dx
    L = 5 * exact * v * dx + c * dot(grad(exact), n) * v * ds
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return a, L, exact, [fem.dirichletbc(1.0, left, V)]


def interval(n):
    return mesh.create_unit_interval(MPI.COMM_WORLD, n)


def test_a_function_of_forms_gets_verdicts_and_a_report(tmp_path):
    study = dgstudy.Study.from_function(rod, "interval", {"n": N, "sign": [1.0, -1.0]})
    study.run(tmp_path)
    sound, faulty = dgstudy.Results.load(tmp_path).to_pandas().query("n == 32").itertuples()
    assert (sound.rate_u_L2, sound.rate_u_H1) == pytest.approx((2, 1), abs=0.01)
    assert (sound.verdict_u_L2, faulty.verdict_u_L2, faulty.cause) == (
        "ok",
        "faulty",
        "inconsistent",
    )
    assert "has the wrong sign" in (tmp_path / "report.html").read_text()


def test_a_failing_test_prints_the_term():
    assert_converges(convergence(lambda n: rod(interval(n), 1), N))
    term = r"c ∇exact·n v ds of L \(test_functions.py, line \d+\) has the wrong sign"
    with pytest.raises(AssertionError, match=term):
        assert_converges(convergence(lambda n: rod(interval(n), 1, -1.0), N, 2))
    with pytest.raises(AssertionError, match="ds of L has the wrong sign"):
        assert_sound(*rod(interval(8), 1, -1.0))


def test_the_error_of_a_solution_is_that_of_the_closed_form():
    def interpolated(domain, degree):
        uh = fem.Function(fem.functionspace(domain, ("Lagrange", degree)))
        uh.interpolate(lambda x: x[0] ** 2)
        return uh

    study = dgstudy.Study.from_function(
        interpolated, "interval", {"n": N}, exact=lambda x: x[0] ** 2
    )
    table = study.run().to_pandas()
    assert list(table.error_u_L2) == pytest.approx([n**-2 / 30**0.5 for n in N])


def test_an_axis_that_the_function_lacks_is_refused():
    with pytest.raises(dgstudy.StudyError, match="sigma"):
        dgstudy.Study.from_function(rod, "interval", {"n": N, "sigma": 1})


def enclosed(domain, degree):
    V = fem.functionspace(domain, ("Lagrange", degree, (2,)))
    Q = fem.functionspace(domain, ("Lagrange", degree - 1))
    x, y = ufl.SpatialCoordinate(domain)
    stream, pressure = (x * (1 - x) * y * (1 - y)) ** 2, 3 + x * y**2
    velocity = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    u, v, p, q = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.TrialFunction(Q),
        ufl.TestFunction(Q),
    )
    a = [[inner(grad(u), grad(v)) * dx, -p * div(v) * dx], [-div(u) * q * dx, None]]
    L = [dot(grad(pressure) - div(grad(velocity)), v) * dx, None]
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, walls), V)
    return a, L, [velocity, pressure], [bc]


@pytest.mark.long(on_stacks=True)
def test_an_enclosed_flow_converges_up_to_its_constant_on_any_ranks(python, tmp_path):
    tables = []
    for ranks in (1, 3):
        python(__file__, tmp_path / str(ranks), ranks=ranks)
        assert_converges(results := dgstudy.Results.load(tmp_path / str(ranks)))
        tables.append(results.to_pandas().filter(like="error_").to_numpy())
    assert tables[1] == pytest.approx(tables[0], rel=1e-6)


def test_constants_of_blocks_are_those_of_the_mixed_element():
    domain = interval(6)
    parts = [basix.ufl.element("Lagrange", "interval", k) for k in (2, 1)]

    def forms(W):
        (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        return (dot(grad(u), grad(v)) + u * v + p * v + 2 * u * q) * dx, (u * v + p * q) * dx

    mixed = forms(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    summed = forms(ufl.MixedFunctionSpace(*(fem.functionspace(domain, part) for part in parts)))
    for a, norm in (summed, map(ufl.extract_blocks, summed)):
        assert constants.coercivity(a, norm) == pytest.approx(constants.coercivity(*mixed))
        assert constants.continuity(a, norm) == pytest.approx(constants.continuity(*mixed))
        assert constants.condition(a) == pytest.approx(constants.condition(mixed[0]))


if __name__ == "__main__":
    import sys

    dgstudy.Study.from_function(enclosed, "triangle", {"n": [4, 8, 16], "degree": 2}).run(
        sys.argv[1]
    )
