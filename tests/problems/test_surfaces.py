"""Equations on triangles in 3D."""

import json
from dataclasses import replace

import meshio
import numpy as np
import pandas as pd
import pytest
from studies import study, table, verdicts
from ufl import as_matrix, div, dot, grad

import dgstudy
from dgstudy import StudyError
from dgstudy.meshes.generation import shapes, surfaces

SPHERE = {"shape": "sphere"}
SKEW = [[2, 0, 0.5], [0, 1, 0], [0.5, 0, 2]]
PASSING = {"ok", "better"}


def saved(folder, points, cells):
    meshio.write(path := folder / "surface.vtu", meshio.Mesh(points, [("triangle", cells)]))
    return str(path)


@pytest.fixture
def folded(tmp_path):
    """A sheet with a right angle, along which x + z is the arc length."""
    flat = shapes.box("triangle", [[-1, 1], [0, 1]], 4)
    s, y = flat.points.T
    points = np.column_stack([np.minimum(s, 0), y, np.maximum(s, 0)])
    return {"file": saved(tmp_path, points, flat.cells), "surface": True}


@pytest.fixture
def cap(tmp_path):
    """A part of a paraboloid, whose level set is no distance."""
    flat = shapes.box("triangle", [[-0.5, 0.5], [0, 1]], 2)
    points = np.column_stack([flat.points, (flat.points**2).sum(axis=1) / 2])
    return {"file": saved(tmp_path, points, flat.cells), "surface": "x^2 + y^2 - 2*z"}


@dgstudy.method("elliptic")
def mine(s):
    u, v = s.arguments("DG")
    a, L = s.galerkin(u, v)
    for F in s.facets():
        test = 40 / F.h * F.jump(v) - dot(F.mean(grad(v)), F.n)
        a += (F.jump(u) * test - dot(F.mean(grad(u)), F.n) * F.jump(v)) * F.measure
        L += F.data * test * F.measure
    return dgstudy.Forms(a, L, s.rates())


@dgstudy.equation()
def skew(p, u):
    flux = as_matrix(SKEW) * grad(u)
    return dgstudy.Model(strong=-div(flux), flux=flux)


@pytest.mark.parametrize(
    ("method", "problem"),
    [
        (mine, {"source": -2}),
        pytest.param("sipg", {"source": -4, "diffusion": SKEW}, marks=pytest.mark.long),
        pytest.param("sipg", {"source": -4, "equation": skew}, marks=pytest.mark.long),
    ],
)
def test_each_side_has_its_conormal_so_a_parabola_is_exact_across_a_fold(folded, method, problem):
    rows = table({"exact": "(x + z)*(x + z + y)"} | problem, folded, method=method, degree=2)
    assert rows.error_u_H1[0] < 1e-10, rows.note[0]


@pytest.mark.parametrize("shape", ["sphere", "torus"])
def test_a_built_in_surface_is_closed_and_has_its_nodes_on_it(shape):
    grid = surfaces.built_in(shape, surfaces.RADII[shape], 4)
    assert grid.entities == surfaces.entities(shape, 4) and not len(grid.exterior)
    curved = surfaces.curved(grid, 3)
    assert len(curved.points) == np.dot(grid.entities, [1, 2, 1])
    assert np.abs(surfaces.with_gradient(curved.points, grid.surface, 1)[0]).max() < 1e-14


def test_the_sphere_has_its_eigenvalues_and_flat_cells_hold_the_rates_to_two():
    problem, measure = {"exact": "x*y + z"}, {"eigenvalues": 9}
    rows = table(
        problem, SPHERE, None, measure, method="sipg", n=[2, 4, 8], degree=2, geometry_degree=1
    )
    last, eigenvalues = rows.iloc[-1], rows.filter(regex="^eigenvalue_").to_numpy()
    assert (last.expected_u_L2, last.expected_eigenvalue_2) == (2, 2)
    assert last.rate_u_L2 == pytest.approx(2, abs=0.1) and "geometric error" in last.note
    extrapolated = (4 * eigenvalues[2] - eigenvalues[1]) / 3
    assert extrapolated == pytest.approx([0, *[2] * 3, *[6] * 5], abs=1e-3)


@pytest.mark.long
def test_only_the_values_on_the_sphere_count_and_harmonics_have_their_source():
    """A harmonic of degree 2 has the source 6u/R², whatever it is off the sphere."""
    mesh, sweep = SPHERE | {"radius": 2}, {"method": "cg", "n": 3}
    derived = table({"exact": "x*y*(x^2 + y^2 + z^2)/4"}, mesh, **sweep)
    given = table({"exact": "x*y", "source": "1.5*x*y"}, mesh, **sweep)
    assert derived.error_u_H1[0] == pytest.approx(given.error_u_H1[0], rel=1e-7)
    assert "differs" not in given.note[0]


@pytest.mark.long
def test_a_source_with_a_mean_is_refused_on_a_closed_surface():
    with pytest.raises(StudyError, match="compatibility"):
        table({"source": "1 + z"}, SPHERE, method="cg", n=3)


@pytest.mark.long
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_a_file_with_a_boundary_is_refined_onto_its_level_set(cap, boundary):
    problem = {"exact": "sin(x + z)*y", "reaction": 1, "boundary": {"default": boundary}}
    rows = table(problem, cap, method="sipg", refine=[1, 2, 3], degree=2)
    assert (rows.rate_u_L2[2], rows.rate_u_H1[2]) == pytest.approx((3, 2), abs=0.15)


@pytest.mark.long
def test_a_matrix_a_wind_and_a_nonlinearity_keep_the_rates_on_the_torus():
    problem = {"exact": "x*z + y", "diffusion": SKEW, "advection": ["-y", "x", 1]}
    rows = table(
        problem | {"reaction": "1 + u^2"}, {"shape": "torus"}, method="sipg", n=[8, 16, 32]
    )
    assert (rows.rate_u_L2[2], rows.rate_u_H1[2]) == pytest.approx((2, 1), abs=0.15)
    assert verdicts(rows) <= PASSING


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "sweep"),
    [
        (
            {"exact": "exp(-2*t)*z", "source": 0},
            {"scheme": ["bdf2", "sdirk3", "imex2"], "steps": "n"},
        ),
        ({"exact": "cos(t)*z", "time_derivative": 2}, {"scheme": "leapfrog", "cfl": 0.5}),
        ({"exact": "(1 + t)*z", "final_time": 0.01}, {"scheme": "ssprk3", "cfl": 0.5}),
    ],
)
def test_heat_and_waves_converge_on_the_sphere(problem, sweep):
    rows = table({"final_time": 0.2} | problem, SPHERE, method="sipg", n=[2, 4, 8], **sweep)
    last = rows[rows.n == 8]
    assert list(last.rate_u_L2) == pytest.approx([2] * len(last), abs=0.15), list(rows.note)
    assert verdicts(rows) <= PASSING


@pytest.mark.long
@pytest.mark.parametrize("method", ["sipg", "cg"])
def test_solvers_agree_and_the_poincare_constant_is_the_spheres(method):
    problem, sweep = {"exact": "x*y + sin(2*z)"}, {"method": method, "n": 4, "degree": 3}
    plain = table(problem, SPHERE, None, {"constants": ["poincare"]}, **sweep)
    assert 0.999 < plain.poincare[0] * 2**0.5 < (1.001 if method == "cg" else 2)  # DG has more
    for solver in ({"kind": "iterative"}, {"condense": True}):
        other = table(problem, SPHERE, None, None, solver, **sweep)
        assert other.error_u_L2[0] == pytest.approx(plain.error_u_L2[0], rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("source", ["sphere", "file"])
def test_three_ranks_give_the_errors_of_one(source, cap, python, tmp_path):
    mesh, size = (SPHERE, {"n": 4}) if source == "sphere" else (cap, {"refine": 3})
    sweep = {"method": ["sipg", "cg"], "degree": 3 if source == "sphere" else 2} | size
    arguments = json.dumps([{"equation": "elliptic", "exact": "x*y + sin(2*z)"}, mesh, sweep])
    (tmp_path / "s.py").write_text(
        "import json, dgstudy\nfrom mpi4py import MPI\n"
        f"study = dgstudy.Study(*json.loads({arguments!r}))\n"
        "rows = [study.solve(method=m).row for m in ('sipg', 'cg')]\n"
        "MPI.COMM_WORLD.rank or print(json.dumps(rows))"
    )
    one, three = (
        pd.DataFrame(json.loads(python(tmp_path / "s.py", ranks=r).stdout)) for r in (1, 3)
    )
    assert list(three.ranks) == [3, 3]
    for column in ("error_u_L2", "error_u_energy"):
        assert list(three[column]) == pytest.approx(list(one[column]), rel=1e-6)


@pytest.mark.parametrize(
    ("problem", "mesh", "measure", "sweep", "message"),
    [
        ({}, {}, {}, {"method": "hdg"}, "stay tangential"),
        ({}, {}, {"estimator": True}, {}, "geometric error"),
        ({}, {}, {"points": {"pole": [0, 0, 1]}}, {}, "need not lie on its cells"),
        ({"equation": "elasticity", "mu": 1, "lambda": 1}, {}, {}, {}, "must be scalar"),
        ({}, {"agglomerate": 2}, {}, {}, "flat domain"),
        ({}, {"periodic": ["x"]}, {}, {}, "flat domain"),
        ({}, {"perturbation": 0.1}, {}, {}, "flat domains"),
        ({}, {"cell": "quadrilateral"}, {}, {}, "made of triangles"),
        ({}, {"shape": "torus", "radius": [1, 2]}, {}, {}, "R > r"),
        (
            {},
            {"shape": "box", "cell": "triangle", "geometry_degree": 2},
            {},
            {},
            "know the surface",
        ),
    ],
)
def test_what_a_surface_cannot_do_is_refused(problem, mesh, measure, sweep, message):
    with pytest.raises(StudyError, match=message):
        study(problem, SPHERE | mesh, None, measure, **{"method": "sipg", "n": 3} | sweep)


@pytest.mark.parametrize(
    ("surface", "message"),
    [(False, "surface = true"), (True, "curvature"), ("z - 9", "a node of")],
)
def test_a_file_must_say_which_surface_it_is(cap, surface, message):
    with pytest.raises(StudyError, match=message):
        study({"exact": "x"}, cap | {"surface": surface}, method="sipg")


def test_a_surface_with_doubled_nodes_is_refused(tmp_path):
    grid = surfaces.built_in("sphere", (1.0,), 1)
    apart = replace(
        grid, points=grid.points[grid.cells.ravel()], cells=np.arange(60).reshape(20, 3)
    )
    mesh = {"file": saved(tmp_path, apart.points, apart.cells), "surface": True}
    with pytest.raises(StudyError, match="cut it open"):
        study({"source": "x"}, mesh, method="sipg")
