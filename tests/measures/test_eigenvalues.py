"""Eigenvalues against closed forms and known values."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import finest, study, table
from ufl import curl, dot, inner

import dgstudy
from dgstudy import Study, StudyError

ROOT = Path(__file__).parents[2]
PI2 = math.pi**2
long = pytest.mark.long


def spectra(count, problem=None, *arguments, references=None, **keywords):
    measure = {"eigenvalues": count, "references": references or {}}
    rows = table(problem or {}, *arguments, measure=measure, **keywords)
    assert set(rows.status) == {"ok"}, rows.note.tolist()
    return rows


def values(rows):
    return rows.filter(regex=r"^eigenvalue_\d+$").to_numpy(float)


def linear(n, modes):
    """Those of linear elements on the unit interval."""
    cosines = np.cos(np.pi * np.array(modes) / n)
    return 6 * n**2 * (1 - cosines) / (2 + cosines)


def test_the_reference_holds_to_six_digits():
    folder = ROOT / "tests" / "reference"
    rows = Study.from_file(folder / "eigenvalues.toml").run(progress=False).to_pandas()
    expected = pd.read_csv(folder / "eigenvalues.csv")
    np.testing.assert_allclose(values(rows), values(expected), rtol=1e-6)


@pytest.mark.parametrize("reaction", [0, -1000, 1e7])
def test_linear_elements_have_their_closed_form_and_none_from_the_boundary(reaction):
    rows = spectra(6, {"reaction": "c"}, "interval", {"c": reaction}, method="cg", n=[8, 400])
    for n, found in zip(rows.n, values(rows), strict=True):
        assert found - reaction == pytest.approx(linear(n, range(1, 7)), rel=1e-8)


def test_a_mesh_with_too_few_says_so():
    rows = spectra(5, {"reaction": "c"}, "interval", {"c": 0}, method="cg", n=4)
    assert values(rows)[0, :3] == pytest.approx(linear(4, [1, 2, 3]))
    assert np.isnan(values(rows)[0, 3:]).tolist() == [True, True]
    assert "only 3 of the 5 eigenvalues" in rows.note[0]


@long
@pytest.mark.parametrize(
    ("cell", "dimension", "n"), [("quadrilateral", 2, 20), ("hexahedron", 3, 7)]
)
def test_multiple_eigenvalues_and_the_null_space_are_counted(cell, dimension, n):
    rows = spectra(20, {"boundary": {"default": "neumann"}}, cell, method="cg", n=n)
    sums = sum(np.meshgrid(*[linear(n, range(n + 1))] * dimension))
    assert values(rows)[0] == pytest.approx(np.sort(sums.ravel())[:20], rel=1e-9, abs=0)


def test_advection_gives_real_eigenvalues_or_a_note_on_the_complex_ones():
    rows = table(
        {"advection": ["b"]},
        "interval",
        {"b": [4, 40]},
        {"eigenvalues": 2},
        method="cg",
        n=[4, 300],
    ).set_index(["b", "n"])
    assert values(rows.loc[[(4, 300)]])[0] == pytest.approx([PI2 + 4, 4 * PI2 + 4], rel=1e-4)
    assert np.isnan(values(rows.loc[[(40, 4)]])).any()
    assert "complex eigenvalues have no column" in rows.note[40, 4]


@long
def test_multiple_eigenvalues_of_an_unsymmetric_form_are_counted():
    rows = spectra(6, {}, "quadrilateral", method="nipg", degree=2, n=8, sigma=100)
    assert values(rows)[0] / PI2 == pytest.approx([2, 5, 5, 8, 10, 10], rel=0.01)
    assert values(rows)[0, 1] == pytest.approx(values(rows)[0, 2], rel=1e-9)


@long
def test_each_method_meets_its_guaranteed_rate():
    rates = {"cg": 2, "nitsche": 2, "sipg": 2, "nipg": 1, "br2": 2, "ldg": 2, "hdg": 3}
    rates |= {"raviart-thomas": 4, "bdm": 4}
    references = {"eigenvalue_1": "pi^2", "eigenvalue_2": "4*pi^2"}
    sweep = {"method": list(rates), "degree": 1, "n": [20, 40, 80]}
    last = finest(spectra(2, {}, "interval", references=references, **sweep), "method")
    assert last.expected_eigenvalue_2.to_dict() == rates
    assert (last.rate_eigenvalue_2 > last.expected_eigenvalue_2 - 0.1).all()
    assert set(last.verdict_eigenvalue_1) <= {"ok", "better"}


@long
def test_stokes_flow_has_its_known_eigenvalue_with_every_kind_of_pair():
    methods = ["taylor-hood", "hdiv", "sipg", "hdg", "scott-vogelius"]
    rows = spectra(3, {"equation": "stokes"}, method=methods, degree=2, n=[2, 12])
    fine = finest(rows, "method")
    assert fine.eigenvalue_1.tolist() == pytest.approx([52.344691168] * 5, rel=3e-3)
    assert fine.eigenvalue_3.tolist() == pytest.approx(fine.eigenvalue_2.tolist(), rel=5e-3)
    assert set(rows.expected_eigenvalue_1) == {4}


@long
def test_the_clamped_plate_extrapolates_to_its_known_eigenvalue():
    last = spectra(1, {"equation": "biharmonic"}, method="c0ip", degree=3, n=[8, 16, 32]).iloc[-1]
    assert last.limit_eigenvalue_1 == pytest.approx(1294.93397959, rel=1e-5)
    assert last.expected_eigenvalue_1 == 4


@long
@pytest.mark.parametrize(
    ("wanted", "expected"), [(3, [0] * 3), ({"count": 3, "above": 1}, [1, 1, 2])]
)
def test_maxwell_has_its_gradients_first_and_then_the_cavity_modes(wanted, expected):
    tables = (
        {"equation": "maxwell"},
        {"cell": "triangle"},
        {"method": "nedelec", "n": [4, 12], "degree": 2},
    )
    maxwell = Study(
        *tables, None, {"eigenvalues": wanted}, methods=[ROOT / "docs/examples/maxwell.py"]
    )
    for found in values(maxwell.run(progress=False).to_pandas()):
        assert found == pytest.approx(1 + PI2 * np.array(expected), rel=2e-3)


@pytest.mark.parametrize(
    ("problem", "wanted", "sweep", "message"),
    [
        ({"final_time": 1, "diffusion": "1 + t"}, 2, {"steps": 2}, "needs a steady problem"),
        ({"equation": "obstacle", "obstacle": -1}, 2, {}, "needs a linear problem"),
        ({}, -1, {}, "measure.eigenvalues"),
        ({}, {"above": 3}, {}, "count is missing"),
    ],
)
def test_eigenvalues_without_a_meaning_are_refused(problem, wanted, sweep, message):
    with pytest.raises(StudyError, match=message):
        study(problem, measure={"eigenvalues": wanted}, method="cg", n=2, **sweep)


@dgstudy.equation(fields={"E": "vector"}, dimensions=2)
def cavity(p, E):
    return dgstudy.Model(strong=curl(curl(E)), boundary={"dirichlet": E - dot(E, p.n) * p.n})


@dgstudy.method("cavity")
def edge(s):
    E, v = s.arguments("N1curl")
    return dgstudy.Forms(inner(curl(E), curl(v)) * s.dx, inner(s.problem.source, v) * s.dx)


def test_the_eigenvalue_zero_does_not_make_a_case_without_data_singular():
    square = {"cell": "triangle", "box": [[0, "pi"], [0, "pi"]]}
    rows = spectra({"count": 4, "above": 0.1}, {"equation": cavity}, square, method=edge, n=8)
    assert values(rows)[0] == pytest.approx([1, 1, 2, 4], rel=0.02)
