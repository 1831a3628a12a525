"""Options reach the solver they are meant for, and a user's change no number and write no file."""

import os

import pytest
from model_forms import clamped, laplace_eigenvalue, line, petsc_options, transport
from petsc4py import PETSc
from studies import SMOOTH, table

from dgstudy import StudyError, constants
from dgstudy.errors import CaseError
from dgstudy.solvers.eigen.sparse import SparseEigensolver
from dgstudy.solvers.options import options_set
from dgstudy.study.tables.solver import read_solver

LEAST = laplace_eigenvalue(300, 1)
COERCIVITY = pytest.approx((LEAST - 40) / (LEAST + 1), rel=1e-8)


def coercivity():
    V = line(300)
    return constants.coercivity(transport(V, 1, 0, -40), transport(V, 1, 0, 1), clamped(V))


def test_mumps_holds_the_controls_that_an_inertia_needs(monkeypatch):
    set_up, seen = SparseEigensolver._set_up, set()

    def watched(self, threshold):
        status = set_up(self, threshold)
        factor = self._factors.getFactorMatrix()
        seen.add((*map(factor.getMumpsIcntl, (13, 14, 24)), factor.getMumpsCntl(1) == threshold))
        factor.destroy()
        return status

    monkeypatch.setattr(SparseEigensolver, "_set_up", watched)
    assert coercivity() == COERCIVITY
    assert seen == {(1, 50, 1, True)}


def test_an_option_that_reaches_no_solver_is_an_error():
    ksp = PETSc.KSP().create()
    with options_set("astray_", {"ksp_type": "cg"}) as in_force:
        ksp.setFromOptions()
        with pytest.raises(CaseError, match="did not take up -astray_ksp_type"):
            in_force.read_back(ksp)
        ksp.setOptionsPrefix("astray_")
        ksp.setFromOptions()
        in_force.read_back(ksp)
    ksp.destroy()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("dgstudy_eps_mat_mumps_icntl_13", 0),
        ("DGSTUDY_EPS_mat_mumps_icntl_24", 0),
        ("dgstudy_eps_mat_mumps_icntl_35", 2),
        ("dgstudy_eps_mat_mumps_cntl_4", 0.1),
        ("dgstudy_eps_pc_precision", "single"),
        ("dgstudy_eps_smallest_real", None),
        ("dgstudy_st_pc_type", "jacobi"),
        ("mat_type", "sbaij"),
    ],
)
def test_a_users_option_that_could_change_a_constant_is_refused_by_name(name, value):
    with petsc_options(**{name: value}), pytest.raises(CaseError, match=f"-{name.lower()} "):
        coercivity()


def test_other_options_leave_a_constant_as_it_is():
    ours = {"mat_mumps_icntl_7": 2, "mat_mumps_icntl_13": 1, "mat_mumps_icntl_14": 80, "tol": 1e-6}
    others = {"mat_mumps_cntl_4": 0.1, "pc_precision": "single", "st_pc_type": "jacobi"}
    with options_set("dgstudy_eps_", ours), petsc_options(**others, dgstudy_pc_type="jacobi"):
        assert coercivity() == COERCIVITY


def test_symmetric_storage_does_not_turn_nipg_into_another_method():
    with petsc_options(mat_type="sbaij"):
        row = table({"exact": SMOOTH}, method="nipg", n=4).iloc[0]
    assert (row.status, "-mat_type" in row.note) == ("failed", True)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("pc_hypre_boomeramg_relax_type_all", "symmetric-SOR/Jacobi"),
        ("pc_hypre_boomeramg_interp_type", "ext+i"),
        ("pc_hypre_parasails_loadbal", 0.9),
        ("pc_fieldsplit_0_fields", "0-4:2"),
        ("mg_levels_ksp_chebyshev_esteig", "0,0.1,0,1.1"),
        ("mat_mumps_icntl_22", 0),
        ("mat_mumps_icntl_3", 6),
        ("ksp_view", "::ascii_info_detail"),
        ("ksp_monitor", "ascii:stdout"),
        ("ksp_view_eigenvalues", ""),
    ],
)
def test_a_harmless_option_is_accepted(name, value):
    assert read_solver({"options": {name: value}}).options == {name: str(value).lower()}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("mat_mumps_icntl_22", 1),
        ("mg_coarse_mat_mumps_icntl_22", True),
        ("mat_mumps_icntl_3", 17),
        ("mat_mumps_ooc_tmpdir", "scratch"),
        ("ksp_view_mat", "binary"),
        ("ksp_monitor", ":log"),
        ("ksp_converged_rate", "ascii:log"),
        ("ksp_plot_eigenvalues", True),
        ("pc_mg_dump_binary", True),
        ("pc_bddc_load", "setup"),
        ("sub_schurs_debug", True),
        ("pc_composite_pcs", "jacobi,python"),
        ("pc_python_type", "module.Class"),
        ("pc_type", "folder/library.so"),
    ],
)
def test_an_option_that_writes_files_or_loads_code_is_refused(name, value):
    with pytest.raises(StudyError, match=f"solver.options.{name} could load code or write files"):
        read_solver({"options": {name: value}})


def test_printing_goes_to_the_terminal_and_can_be_switched_off(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    options = {"ksp_type": "cg", "ksp_view": "::ascii_info", "ksp_monitor": False}
    row = table({"exact": SMOOTH}, solver={"options": options}, method="sipg", n=4).iloc[0]
    printed = capfd.readouterr().out
    assert row.solver.startswith("cg+")
    assert ("KSP Object" in printed, "Residual norm" in printed) == (True, False)
    assert not os.listdir()
