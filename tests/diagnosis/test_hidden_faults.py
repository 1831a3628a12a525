"""Faults that a uniform box of one material hides, each beside its sound original."""

from pathlib import Path

import pytest
import ufl
from studies import study, table
from ufl import CellDiameter, avg, curl, div, dot, grad, inner, jump

import dgstudy
from dgstudy.cli import main
from dgstudy.testing import assert_sound

long = pytest.mark.long
WALL = {"file": str(Path(__file__).parents[2] / "docs/examples/wall.msh")}
DISK = {"file": str(Path(__file__).parents[1] / "meshes/disk-41.msh")}


@dgstudy.method("elliptic")
def written_out(s, factor=1.0):
    u, v = s.arguments("Lagrange")
    f = factor * ufl.sin(ufl.SpatialCoordinate(s.mesh)[0])
    return dgstudy.Forms(dot(grad(u), grad(v)) * s.dx, f * v * s.dx, s.rates())


def test_a_source_that_is_written_out_is_audited_with_the_exact_solution():
    assert_sound(written_out, {"exact": "sin(x)"}, "interval", strict=True)
    with pytest.raises(AssertionError, match=r"in the cells.*cause: inconsistent"):
        assert_sound(written_out, {"exact": "sin(x)"}, "interval", factor=1.001)


def test_without_an_exact_solution_it_is_compared_with_the_source_of_the_study():
    with pytest.warns(UserWarning, match="does not take its source.*no exact solution"):
        assert_sound(written_out, {"source": "sin(x)"}, "interval")
    with pytest.raises(AssertionError, match=r"is not the study's.*cause: inconsistent"):
        assert_sound(written_out, {"source": "sin(x)"}, "interval", factor=1.001)


@long
def test_wrong_data_on_a_tagged_part_are_placed_there():
    @dgstudy.method("elliptic")
    def tagged(s, factor=1.0):
        (u, v), x = s.arguments("Lagrange"), ufl.SpatialCoordinate(s.mesh)
        L = s.problem.source * v * s.dx + factor * ufl.exp(1) * ufl.cos(x[1]) * v * s.ds("xmax")
        return dgstudy.Forms(s.galerkin(u, v)[0], L, s.rates())

    problem = {"exact": "exp(x)*cos(y)", "boundary": {"xmax": "neumann"}}
    assert_sound(tagged, problem, strict=True)
    with pytest.raises(AssertionError, match="on the boundary part xmax"):
        assert_sound(tagged, problem, factor=1.01)


@dgstudy.method("elliptic")
def averaged(s, slip=0.0):
    """SIPG. With the slip, its flux is the product of two means."""
    (u, v), K = s.arguments("DG"), s.problem.diffusion
    a, L = s.galerkin(u, v)
    for F in s.facets():
        du, dv = (
            dot((1 - slip) * F.mean(K * grad(w)) + slip * F.mean(K) * F.mean(grad(w)), F.n)
            for w in (u, v)
        )
        tested = 20 / F.h * F.mean(K) * F.jump(v) - dv
        a += (tested * F.jump(u) - du * F.jump(v)) * F.measure
        L += tested * F.data * F.measure
    return dgstudy.Forms(a, L, s.rates())


@long
@pytest.mark.parametrize(
    ("problem", "mesh", "place"),
    [
        ({"diffusion": "where(x < 0.5, 1, 2)"}, "interval", "where the coefficients jump"),
        ({"diffusion": {"brick": 1, "foam": 0.5}}, WALL, "between brick and foam"),
        (
            {"diffusion": "where(x < 0.25, 1, 2)", "exact": "where(x < 0.25, 2, 1)*sin(x - 0.25)"},
            "interval",
            "where the coefficients jump",
        ),
    ],
    ids=["formula", "regions", "between the boxes and the boundary"],
)
def test_a_product_of_means_is_inconsistent_where_a_coefficient_jumps(problem, mesh, place):
    problem = problem if "exact" in problem else problem | {"source": 1}
    size = {} if mesh is WALL else {"n": 8}
    assert_sound(study(problem, mesh, method=averaged, degree=1, **size), strict=True)
    with pytest.raises(AssertionError, match=f"{place}.*cause: inconsistent"):
        assert_sound(study(problem, mesh, method=averaged, degree=1, slip=1, **size))


@long
def test_a_flux_that_is_right_for_normals_along_the_axes_alone_fails_on_a_disk():
    @dgstudy.method("elliptic")
    def nitsche(s, slip=0.0):
        u, v = s.arguments("Lagrange")
        a, L = s.galerkin(u, v)
        n = ufl.as_vector([c * (1 - slip + slip * abs(c)) for c in s.n])
        for F in s.boundary("dirichlet"):
            tested = 20 / F.h * v - dot(grad(v), n)
            a += (tested * u - dot(grad(u), n) * v) * F.measure
            L += tested * F.data * F.measure
        return dgstudy.Forms(a, L, s.rates(), strong=False)

    problem = {"exact": "cos(x + 2*y)"}
    assert_sound(nitsche, problem, slip=1, strict=True)
    assert_sound(study(problem, DISK, method=nitsche, degree=1), strict=True)
    with pytest.raises(AssertionError, match=r"on the boundary.*cause: inconsistent"):
        assert_sound(study(problem, DISK, method=nitsche, degree=1, slip=1))


@dgstudy.method("elliptic")
def estimated(s, cells=2.0, facets=1.0):
    (u, v), h = s.arguments("Lagrange"), CellDiameter(s.mesh)
    estimator = h**cells * (s.problem.source + div(grad(u))) ** 2 * s.dx
    estimator += avg(h) ** facets * jump(grad(u), s.n) ** 2 * s.dS
    return dgstudy.Forms(*s.galerkin(u, v), s.rates(), estimator=estimator)


@long
@pytest.mark.parametrize(
    ("powers", "note", "cure"),
    [
        ({}, "", ""),
        ({"facets": 2}, "not reliable", "h^-1 on the interior facets"),
        ({"cells": 0}, "not efficient", "h^2 on the cells"),
    ],
)
def test_each_part_of_an_estimator_needs_the_power_of_h_of_the_theory(powers, note, cure):
    sweep = {"method": estimated, "n": [4, 8], "degree": 1} | powers
    row = table({"exact": "sin(x)*exp(y)*x"}, measure={"estimator": True}, **sweep).iloc[-1]
    assert (row.verdict_estimator == "faulty", row.verdict_u_H1) == (bool(note), "ok")
    assert not note or (note in row.note and cure in row.note and row.cause == "estimator")


@dgstudy.equation(fields={"E": "vector"}, dimensions=[2])
def cavity(p, E):
    conditions = {"dirichlet": E - dot(E, p.n) * p.n, "neumann": curl(E) * ufl.perp(p.n)}
    return dgstudy.Model(strong=curl(curl(E)) + E, boundary=conditions)


@long
@pytest.mark.parametrize(("diagonal", "sign"), [("right", "falls like"), ("crossed", "oscillate")])
def test_nodal_elements_have_spurious_maxwell_eigenvalues_and_edge_elements_none(diagonal, sign):
    def resonating(family):
        @dgstudy.method(cavity, name=family)
        def conforming(s):
            E, v = s.arguments(family)
            L = inner(s.problem.source, v) * s.dx
            L += sum(inner(F.data, v) * F.measure for F in s.boundary("neumann"))
            return dgstudy.Forms((curl(E) * curl(v) + inner(E, v)) * s.dx, L, {"E_L2": 1})

        problem = {"equation": cavity, "boundary": {"default": "neumann"}}
        mesh = {"cell": "triangle", "diagonal": diagonal}
        measure = {"eigenvalues": {"count": 2, "above": 2}}
        return study(problem, mesh, None, measure, method=conforming, n=4, degree=1)

    assert_sound(resonating("N1curl"), strict=True)
    with pytest.raises(AssertionError, match=f"spurious eigenvalues.*{sign}.*cause: unstable"):
        assert_sound(resonating("Lagrange"))


@long
def test_a_periodic_box_too_large_for_its_eigenvalues_says_that_their_sign_is_unchecked():
    problem = {"advection": [1, 0], "exact": "sin(2*pi*(x - t))", "final_time": 1}
    torus = {"cell": "triangle", "diagonal": "crossed", "periodic": ["x", "y"]}
    with pytest.warns(UserWarning, match="did not look for a flux from downwind"):
        assert_sound(study(problem, torus, method="sipg", degree=9, n=3, steps=1))


@long
def test_elasticity_is_audited_across_an_interface(tmp_path, capsys):
    (tmp_path / "study.toml").write_text("""
        mesh = { cell = "triangle" }
        sweep = { method = "cg", n = 4, degree = 1 }
        [problem]
        equation = "elasticity"
        mu = "where(x < 0.5, 1, 100)"
        lambda = 2
        source = [1, 0]
    """)
    assert main(["audit", str(tmp_path / "study.toml"), "--strict"]) == 0
    assert "not audited across an interface" not in capsys.readouterr().out
