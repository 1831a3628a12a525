"""The solver follows from a problem's structure and size."""

import pytest

from dgstudy.solvers.choice import SolverSettings, Structure, choose

AUTO, ITERATIVE = SolverSettings("auto", {}), SolverSettings("iterative", {})


@pytest.mark.parametrize(
    ("structure", "settings", "inversion"),
    [
        (Structure(3, 20_000), AUTO, "direct"),
        (Structure(3, 100_000), AUTO, "multigrid"),
        (Structure(3, 100_000), SolverSettings("direct", {}), "direct"),
        (Structure(3, 100_000, regular=False), AUTO, "direct"),
        (Structure(3, 100_000, suits_multigrid=False), AUTO, "direct"),
        (Structure(3, 100_000, steady=False), AUTO, "direct"),
        (Structure(3, 100_000, steady=False, linear=False), AUTO, "multigrid"),
        (Structure(3, 100_000, has_kernels=True), AUTO, "matrix-free"),
        (Structure(2, 100), ITERATIVE, "multigrid"),
        (Structure(2, 100, has_kernels=True), SolverSettings("auto", {"pc_type": "lu"}), "options"),
    ],
)
def test_only_a_large_and_benign_problem_is_iterated_on_unasked(structure, settings, inversion):
    assert choose(structure, settings).inversion == inversion


def test_a_key_that_cannot_be_followed_gets_a_note():
    assert "solver.kind" in choose(Structure(2, 100, has_preconditioner=False), ITERATIVE).note
    assert "solver.condense" in choose(Structure(2, 100), SolverSettings("auto", {}, True)).note


def test_further_fields_are_condensed_unasked():
    assert choose(Structure(2, 100, further_fields=True, condensable=True), AUTO).condense
    assert not choose(Structure(2, 100, condensable=True), AUTO).condense
