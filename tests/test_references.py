"""Values from other codes, on one rank and on three."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dgstudy import Study

FOLDER = Path(__file__).with_name("reference")
NAMES = sorted(path.stem for path in FOLDER.glob("*.toml"))
AXES = ("method", "n", "refine", "degree", "sigma", "epsilon", "nu", "lam", "k")
AXES += ("tau", "beta", "eta", "penalty_power", "lambda", "facet_size", "scheme", "numerical_flux")
ON_THREE_RANKS = """
import sys, dgstudy
dgstudy.Study.from_file(sys.argv[1]).run(sys.argv[2], parallel=sys.argv[3], report=False)
"""


def assert_matches(table, name):
    reference = pd.read_csv(FOLDER / f"{name}.csv")
    axes = [column for column in reference if column in (*AXES, "steps")]
    both = reference.merge(table, on=axes, how="left", suffixes=("_reference", ""), validate="1:1")
    assert len(table) == len(reference)
    assert "failed" not in set(table.status)
    for column in reference.columns.difference(axes):
        np.testing.assert_allclose(
            both[column],
            both[f"{column}_reference"],
            rtol=5e-3 if name.startswith("published") else 1e-3,
            atol=1e-9,
            err_msg=column,
        )


# On fewer than three cores, ranks that solve together spend their time waiting for one.
QUICK_TOGETHER = ("coercivity-1d", "gmsh-pentagon", "published-cook", "stokes-body-force")
SLOW = ("published-cylinder",)
QUICK = {"apart": set(NAMES) - set(SLOW), "together": QUICK_TOGETHER}
CHECKS = [
    pytest.param(name, mode, marks=() if name in quick else pytest.mark.long)
    for mode, quick in QUICK.items()
    for name in NAMES
]


@pytest.mark.long_for(
    "published-slate-hdg", "published-slate-mixed", "published-step-47", "published-step-74"
)
@pytest.mark.parametrize("name", sorted(QUICK["apart"] - set(QUICK_TOGETHER)))
def test_reference_values_come_out_on_one_rank(name):
    assert_matches(Study.from_file(FOLDER / f"{name}.toml").run(progress=False).to_pandas(), name)


@pytest.mark.long_for(
    "boundary-layer-1d-apart",
    "br2-apart",
    "bratu-apart",
    "coercivity-1d-apart",
    "coercivity-1d-together",
    "eigenvalues-apart",
    "gmsh-pentagon-apart",
    "hdg-apart",
    "inf-sup-apart",
    "ip-tensor-quadrilateral-apart",
    "ip-tetrahedron-apart",
    "ip-triangle-apart",
    "ldg-apart",
    "locking-apart",
    "navier-stokes-apart",
    "partition-degrees-apart",
    "partition-nonmatching-apart",
    "partition-polygons-apart",
    "periodic-apart",
    "published-cook-apart",
    "published-cook-together",
    "published-slate-hdg-apart",
    "published-slate-mixed-apart",
    "published-step-47-apart",
    "published-step-74-apart",
    "pure-neumann-apart",
    "quasilinear-apart",
    "sigma-min-apart",
    "stokes-apart",
    "stokes-body-force-apart",
    "stokes-body-force-together",
    "stokes-channel-apart",
    "transport-apart",
)
@pytest.mark.parametrize(("name", "mode"), CHECKS)
def test_reference_values_come_out_on_one_and_on_three_ranks(name, mode, python, tmp_path):
    study = FOLDER / f"{name}.toml"
    Study.from_file(study).run(tmp_path / "serial", report=False)
    serial = pd.read_csv(tmp_path / "serial" / "results.csv")
    assert_matches(serial, name)

    python("-c", ON_THREE_RANKS, study, tmp_path / mode, mode, ranks=3)
    table = pd.read_csv(tmp_path / mode / "results.csv")
    assert_matches(table, name)
    assert set(table.ranks) == {3 if mode == "together" else 1}
    same = ["status", "dofs", *table.filter(regex="^(verdict|expected)_")]
    pd.testing.assert_frame_equal(table[same], serial[same])
    errors = list(table.filter(regex="^error_"))
    np.testing.assert_allclose(table[errors], serial[errors], rtol=1e-6, atol=1e-8)
