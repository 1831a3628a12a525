"""What a mesh function receives, and keys of [mesh] that no mesh would read."""

import dolfinx
import pytest
from studies import study

from dgstudy import StudyError
from dgstudy.cli import main


def bar(n, length=7.0, parts=1, comm=None):
    return dolfinx.mesh.create_interval(comm, n * parts, [0, length])


def test_each_case_is_solved_and_reproduced_on_the_mesh_of_its_parameters(tmp_path):
    parameters = {"length": [1, 2], "parts": 2, "f": [1, 3]}
    measure = {"points": {"a": ["length/2"]}, "errors": False}
    bars = study({"source": "f"}, bar, parameters, measure, method="cg", n=[1, 2])
    rows = bars.run(tmp_path, progress=False, report=False).to_pandas()
    assert rows.h.tolist() == pytest.approx((rows.length / (2 * rows.n)).tolist())
    assert rows.a_u.tolist() == pytest.approx((rows.f * rows.length**2 / 8).tolist())
    assert len(list((tmp_path / "inputs").glob("mesh-*.npz"))) == 4
    assert main(["reproduce", str(tmp_path)]) == 0


def test_a_parameter_is_not_taken_for_the_size():
    def fixed(length, comm):
        return bar(2, length, comm=comm)

    def swapped(length, cells, comm):
        return bar(cells, length, comm=comm)

    for function, sweep, cells in ((fixed, {}, 2), (swapped, {"n": 5}, 5)):
        (case,) = study({"source": 1}, function, {"length": 3}, method="cg", **sweep)._plan.cases
        assert (len(case.recipe.given.cells), case.recipe.given.points.max()) == (cells, 3)
    with pytest.raises(StudyError, match=r"none is left for sweep\.n"):
        study({"source": 1}, fixed, {"length": 3}, method="cg", n=4)


@pytest.mark.parametrize(
    ("mesh", "cause"),
    [
        ({"cell": "triangle", "seed": [1, 2]}, "seed has no effect"),
        ({"cell": "triangle", "space": "Q"}, "needs quadrilaterals"),
        ({"cell": "quadrilateral", "space": "Q", "agglomerate": 2}, "without agglomerates"),
    ],
)
def test_a_key_that_no_mesh_would_read_is_refused(mesh, cause):
    with pytest.raises(StudyError, match=cause):
        study({"source": 1}, mesh, method="sipg", n=2)
