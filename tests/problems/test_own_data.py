"""Users' own meshes and data."""

import shutil
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
from studies import SMOOTH, SWIRL, finest, run, table

from dgstudy import Study, StudyError
from dgstudy.testing import assert_converges

MESHES = Path(__file__).parents[1] / "meshes"
CORNER = "(x^2 + y^2)^(1/3)*sin(2/3*where(atan2(y, x) < 0, atan2(y, x) + 2*pi, atan2(y, x)))"
L_SHAPE = {"cell": "triangle", "shape": "l-shape"}


@pytest.mark.long
def test_the_l_shape_shows_two_thirds_and_four_thirds_and_is_slow_unless_declared():
    sweep = {"method": ["cg", "sipg"], "n": [16, 32, 64], "sigma": 50}
    rows = finest(table({"exact": CORNER}, L_SHAPE, **sweep), "method")
    assert rows.rate_u_H1.tolist() == pytest.approx([2 / 3] * 2, abs=0.02)
    assert rows.rate_u_L2.tolist() == pytest.approx([4 / 3] * 2, abs=0.04)
    assert set(rows.verdict_u_H1) == {"slow"}
    assert rows.note.str.contains("singularity").all()
    declared = run({"exact": CORNER, "regularity": "2/3"}, L_SHAPE, **sweep)
    assert_converges(declared)
    assert declared.to_pandas().expected_u_L2.tolist() == pytest.approx([4 / 3] * 6)


@pytest.mark.long_for("2-3.5")
@pytest.mark.parametrize(("degree", "grading"), [(1, 2), (2, 3.5)])
def test_grading_restores_the_full_rates(degree, grading):
    results = run(
        {"exact": CORNER},
        L_SHAPE | {"grading": grading},
        method=["cg", "sipg"],
        n=[8, 16, 32],
        degree=degree,
    )
    assert_converges(results)
    assert finest(results.to_pandas(), "method").rate_u_H1.min() > degree - 0.05


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_perturbed_meshes_converge(cell):
    mesh = {"cell": cell, "perturbation": 0.25, "seed": 3}
    assert_converges(run({"exact": SMOOTH}, mesh, method=["cg", "sipg"], n=[8, 16, 32], degree=2))


@pytest.mark.long
def test_two_materials_converge_at_full_rate_by_where_and_by_region():
    left = "sin(pi*y)*(x - 1)*exp(x)"
    mesh = {"file": MESHES / "triangle-41.msh"}
    sweep = {
        "method": ["cg", "sipg", "nipg"],
        "refine": [2, 3, 4],
        "degree": [1, 2],
        "parameters": {"k": 1e6},
    }
    piecewise = {"exact": f"{left}/where(x < 1, 1, k)", "diffusion": "where(x < 1, 1, k)"}
    regions = {
        "exact": {"soft": left, "default": f"{left}/k"},
        "diffusion": {1: 1, "Hard Part": "k"},
    }
    first, second = run(piecewise, mesh, **sweep), run(regions, mesh, **sweep)
    assert_converges(first)
    assert first.to_pandas().note.isna().all()
    assert first.to_pandas().error_u_energy.tolist() == pytest.approx(
        second.to_pandas().error_u_energy.tolist(), rel=1e-8
    )


def test_an_exact_solution_whose_flux_jumps_is_pointed_out():
    rows = table({"exact": "x", "diffusion": "where(x < 0.5, 1, 3)"}, "interval", method="cg", n=4)
    assert "the flux of problem.exact jumps by 2" in rows.note[0]


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"diffusion": {"soft": 1}}, "leaves cells without a value. Add hard part"),
        ({"diffusion": {"soft": 1, "all": 2}}, '"soft" and "all" overlap'),
        ({"diffusion": {"steel": 1}}, "steel is not a region of the mesh"),
        ({"boundary": {"middle": "neumann"}}, "middle lies inside the domain"),
        ({"boundary": {"entrée gauche": "neumann", "1": "robin"}}, "a second time"),
    ],
)
def test_parts_that_do_not_fit_are_refused(problem, message):
    with pytest.raises(StudyError, match=message):
        run({"exact": "x"} | problem, {"file": MESHES / "triangle-41.msh"}, method="cg")


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("quadrilateral-22b.msh", "entrée gauche"),
        ("tetrahedron-41b.msh", "top"),
        ("hexahedron-22b.msh", 1),
    ],
)
def test_refined_files_keep_their_boundaries(name, part):
    problem = {"exact": "sin(x + y/2)", "boundary": {part: "neumann"}}
    assert_converges(run(problem, {"file": MESHES / name}, method="cg", refine=[1, 2, 3]))


def test_curved_cells_follow_the_circle_and_cannot_be_refined():
    disk, measure = (
        {"file": MESHES / "disk-41.msh"},
        {"points": {"centre": [0, 0]}, "errors": False},
    )
    rows = table({"source": 4}, disk, measure=measure, method=["cg", "sipg"], degree=3)
    assert rows.centre_u.tolist() == pytest.approx([1, 1], rel=2e-3)  # u = 1 − r²
    with pytest.raises(StudyError, match="curved cells cannot be refined"):
        run({"source": 4}, disk, method="cg", refine=1)


def test_a_list_of_files_and_a_function_are_series_like_a_box(tmp_path):
    from mpi4py import MPI

    import dolfinx

    def square(n):
        return dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n)

    files = [tmp_path / f"maillage carré {n}.xdmf" for n in (16, 4, 8)]
    for path, n in zip(files, (16, 4, 8), strict=True):
        with dolfinx.io.XDMFFile(MPI.COMM_WORLD, path, "w") as file:
            file.write_mesh(square(n))
    box = table({"exact": SMOOTH}, method="sipg", n=[4, 8, 16])
    for rows in (
        table({"exact": SMOOTH}, {"file": files}, method="sipg"),
        table({"exact": SMOOTH}, square, method="sipg", n=[4, 8, 16]),
    ):
        assert rows.error_u_H1.tolist() == pytest.approx(box.error_u_H1.tolist(), rel=1e-5)
        assert rows.verdict_u_H1.iloc[-1] == "ok"


@pytest.mark.long_for("known0-2*pi^2*sin(pi*x)*sin(pi*y)-methods0", "known1-source1-methods1")
@pytest.mark.parametrize(
    ("known", "source", "methods"),
    [
        ({"exact": "sin(pi*x)*sin(pi*y)"}, "2*pi^2*sin(pi*x)*sin(pi*y)", ["cg", "sipg", "nipg"]),
        (
            {"equation": "stokes", "exact": SWIRL, "exact_pressure": "x^3"},
            [
                "2*pi^3*sin(2*pi*y)*(1 - 2*cos(2*pi*x)) + 3*x^2",
                "-2*pi^3*sin(2*pi*x)*(1 - 2*cos(2*pi*y))",
            ],
            ["mini", "crouzeix-raviart"],
        ),
    ],
)
def test_estimated_errors_are_within_a_tenth_of_the_true_ones(known, source, methods):
    withheld = {"equation": known.get("equation", "elliptic"), "source": source}
    true, estimated = (
        table(problem, method=methods, n=[4, 8, 16]) for problem in (known, withheld)
    )
    assert estimated.estimated.all()
    assert "estimated" not in true
    for column in true.filter(regex="^error_(u|pressure)"):
        assert estimated[column].tolist() == pytest.approx(true[column].tolist(), rel=0.1)
    assert estimated.verdict_u_H1.dropna().tolist() == true.verdict_u_H1.dropna().tolist()


@pytest.mark.long_for("pressure-robust", "two materials")
@pytest.mark.parametrize(
    ("problem", "exact", "method"),
    [
        (
            {"equation": "elasticity", "mu": 1, "lambda": "where(x > 0.5, 1000, 1)"}
            | {"source": ["sin(x - 0.5)", 0]},
            {"exact": ["sin(x - 0.5)/where(x > 0.5, 1002, 3)", 0]},
            "cg",
        ),
        (
            {"equation": "stokes", "viscosity": 1e-8}
            | {"source": ["1e-8*sin(y) + 3*cos(3*x + 2*y)", "2*cos(3*x + 2*y)"]},
            {"exact": ["sin(y)", 0], "exact_pressure": "sin(3*x + 2*y)"},
            "hdiv",
        ),
    ],
    ids=["two materials", "pressure-robust"],
)
def test_estimates_hold_where_taylor_hood_would_be_the_worse_solution(problem, exact, method):
    walls = {"boundary": {"default": {"dirichlet": exact["exact"]}}}
    true, estimated = (table(problem | data, method=method, n=8) for data in (exact, walls))
    for norm in ("error_u_L2", "error_u_H1"):
        assert estimated[norm][0] == pytest.approx(true[norm][0], rel=0.1)


def test_a_file_may_name_its_cell_if_it_does_so_rightly():
    mesh = {"file": MESHES / "interval-22.msh", "cell": "interval"}
    rows = table({"exact": "x^2"}, mesh, method="cg", refine=[0, 1, 2])
    assert not rows.note.str.contains("slow", na=False).any()
    with pytest.raises(StudyError, match="the mesh has interval cells"):
        run({"exact": "x^2"}, mesh | {"cell": "triangle"}, method="cg")


def test_data_on_a_circle_need_not_fit_its_curved_cells_exactly():
    # u = (1 − r²)/4 plus a constant.
    problem = {"source": 1, "boundary": {"default": {"neumann": -0.5}}}
    measure = {"points": {"a": [0, 0], "b": [0.6, 0.8]}, "errors": False}
    rows = table(problem, {"file": MESHES / "disk-41.msh"}, measure=measure, method="cg", degree=3)
    assert rows.a_u[0] - rows.b_u[0] == pytest.approx(0.25, rel=1e-3)


def test_points_may_lie_on_the_boundary_but_not_outside():
    points = {"inside": [0.3, 0.6], "side": [1, 0.37], "corner": [1, 1], "vertex": [0.5, 0.5]}
    rows = table(
        {"exact": "x^2 + x*y"}, measure={"points": points}, method=["cg", "sipg"], n=2, degree=2
    )
    for name, (x, y) in points.items():
        assert rows[f"{name}_u"].tolist() == pytest.approx([x * x + x * y] * 2)
    with pytest.raises(StudyError, match=r"measure\.points\.far: .* outside the mesh"):
        run(
            {"exact": SMOOTH}, L_SHAPE, measure={"points": {"far": [0.5, -0.001]}}, method="cg", n=2
        )


def test_paraview_files_keep_jumps_and_hold_the_cellwise_errors(tmp_path):
    tables = (
        {"equation": "elliptic", "exact": SMOOTH},
        {"cell": "triangle"},
        {"method": "sipg", "n": 4},
    )
    study = Study(*tables, measure={"paraview": True})
    row = study.run(tmp_path, report=False).to_pandas().iloc[0]
    assert (tmp_path / row.paraview).exists()
    (piece,) = tmp_path.glob("paraview/*.vtu")
    arrays = {
        a.get("Name"): np.array(a.text.split(), float) for a in ET.parse(piece).iter("DataArray")
    }
    assert len(np.unique(arrays["u"].round(12))) > 25  # the mesh has 25 vertices
    assert np.linalg.norm(arrays["error_u_L2"]) == pytest.approx(row.error_u_L2)
    Study(*tables).run(tmp_path, fresh=True, report=False)
    assert not (tmp_path / "paraview").exists()


def test_points_are_found_in_small_cells_far_from_the_origin():
    mesh = {"cell": "quadrilateral", "box": [[1000, 1001], [0, 1]]}
    points = {f"p{i}": [1000 + i / 13, 0.7] for i in range(13)}
    row = table({"exact": "x*y"}, mesh, measure={"points": points}, method="cg", n=40).iloc[0]
    assert [row[f"{name}_u"] for name in points] == pytest.approx(
        [x * y for x, y in points.values()]
    )


def test_a_mesh_file_is_found_beside_its_study(tmp_path):
    folder = tmp_path / "mes études"
    folder.mkdir()
    shutil.copy(MESHES / "interval-22.msh", folder / "ma tige.msh")
    text = '[problem]\nequation="elliptic"\nexact="x^2"\n[mesh]\nfile="ma tige.msh"\n'
    text += '[sweep]\nmethod="cg"'
    (folder / "a b.toml").write_text(text)
    assert (
        Study.from_file(folder / "a b.toml")
        .run(folder / "résultats", report=False)
        .to_pandas()
        .status[0]
        == "ok"
    )
