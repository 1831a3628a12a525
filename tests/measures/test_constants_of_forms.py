"""The constants of users' own forms, by LAPACK and by SLEPc, on one rank and on three.

Run as a script, this file runs the tests it is given, or all, on the world communicator.
"""

import gc
import math
import sys
from itertools import product

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from model_forms import (
    WORLD,
    arguments,
    clamped,
    dS,
    ds,
    dx,
    laplace_eigenvalue,
    line,
    petsc_options,
    transport,
)
from petsc4py import PETSc
from scipy import sparse
from ufl import avg, div, dot, grad, inner, jump

from dgstudy import constants
from dgstudy.errors import CaseError, StudyError
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.measures.constants.quotients import largest_ratio
from dgstudy.meshes.distributed.domain import distribute
from dgstudy.meshes.generation import shapes
from dgstudy.solvers.eigen import slicing


@pytest.fixture(params=["dense", "sparse"])
def path(request, monkeypatch):
    monkeypatch.setattr(slicing, "DENSE_LIMIT", 700 if request.param == "dense" else 0)


def square(n, comm=WORLD):
    return mesh.create_unit_square(comm, n, n, ghost_mode=mesh.GhostMode.shared_facet)


def field(V, formula):
    function = fem.Function(V)
    function.interpolate(formula)
    return function


def one(V):
    return field(V, lambda x: np.ones(x.shape[1]))


def dense(form):
    """The matrix of a form on a mesh of one rank."""
    matrix = assemble_matrix(compile_form(form))
    matrix.assemble()
    entries = sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape=matrix.size).toarray()
    matrix.destroy()
    return entries


def facet_size(domain):
    return ufl.CellVolume(domain) / ufl.FacetArea(domain)


def interior_penalty(n, degree, epsilon, dirichlet=1.0, comm=WORLD):
    domain = square(n, comm)
    V = fem.functionspace(domain, ("DG", degree))
    (u, v), normal, h = arguments(V), ufl.FacetNormal(domain), facet_size(domain)
    sigma, epsilon, dirichlet = (fem.Constant(domain, float(c)) for c in (30, epsilon, dirichlet))

    def terms(flux_u, flux_v, jump_u, jump_v, h):
        penalty = sigma / h * dot(jump_u, jump_v)
        return -dot(flux_u, jump_v) + epsilon * dot(flux_v, jump_u) + penalty

    a = inner(grad(u), grad(v)) * dx
    a += terms(avg(grad(u)), avg(grad(v)), jump(u, normal), jump(v, normal), avg(h)) * dS
    a += dirichlet * terms(grad(u), grad(v), u * normal, v * normal, h) * ds
    return a, sigma, V


def elastic_interior_penalty(n, lame, epsilon, comm=WORLD):
    domain = square(n, comm)
    V = fem.functionspace(domain, ("DG", 1, (2,)))
    (u, v), normal, h = arguments(V), ufl.FacetNormal(domain), facet_size(domain)
    sigma, epsilon, lame = (fem.Constant(domain, float(c)) for c in (30, epsilon, lame))

    def stress(w):
        return 2 * ufl.sym(grad(w)) + lame * div(w) * ufl.Identity(2)

    def terms(mean, jump, n, h):
        weight = 2 * dot(jump(u), jump(v)) + lame * dot(jump(u), n) * dot(jump(v), n)
        symmetry = epsilon * dot(mean(stress(v)) * n, jump(u))
        return -dot(mean(stress(u)) * n, jump(v)) + symmetry + sigma / h * weight

    a = inner(stress(u), grad(v)) * dx + terms(avg, jump, normal("+"), avg(h)) * dS
    return a + terms(lambda w: w, lambda w: w, normal, h) * ds, sigma


def stokes_pair(name, n, comm=WORLD):
    """b, the velocity's seminorm, the pressure's norm and the velocity space."""
    domain = square(n, comm)
    velocity = basix.ufl.element("P", "triangle", 1)
    if name == "mini":
        velocity = basix.ufl.enriched_element(
            [velocity, basix.ufl.element("Bubble", "triangle", 3)]
        )
    V = fem.functionspace(domain, basix.ufl.blocked_element(velocity, shape=(2,)))
    Q = fem.functionspace(domain, ("DG", 0) if name == "p1-p0" else ("P", 1))
    (u, v), (p, q) = arguments(V), arguments(Q)
    b = p * div(v) * dx if name == "mini" else q * div(u) * dx
    return b, inner(grad(u), grad(v)) * dx, inner(p, q) * dx, V


@pytest.mark.parametrize("k", [0, 1, 3])
def test_coercivity_with_advection_k_is_one_less_half_of_k(path, k):
    V = line(32, degree=2)
    found = constants.coercivity(transport(V, 1, k, 1), transport(V, 1, 0, 1))
    assert found == pytest.approx(1 - k / 2, rel=1e-7)


@pytest.mark.parametrize("n", [2, 3, 40, 3000])
def test_both_ends_of_the_laplacians_spectrum_match_the_closed_form(path, n):
    V = line(n)
    a, norm, bcs = transport(V), transport(V, 1, 0, 1), clamped(V)
    low, high = laplace_eigenvalue(n, 1), laplace_eigenvalue(n, n - 1)
    assert constants.coercivity(a, norm, bcs) == pytest.approx(low / (1 + low), rel=1e-8)
    assert constants.continuity(a, norm, bcs) == pytest.approx(high / (1 + high), rel=1e-8)
    assert constants.continuity(a, transport(V, 0, 0, 1), bcs) == pytest.approx(high, rel=1e-8)
    expected = math.tan(math.pi / (2 * n)) ** -2
    assert constants.condition(a, bcs) == pytest.approx(expected, rel=1e-7)


def test_coercivity_is_exactly_zero_for_neumann_skew_and_zero_forms(path):
    V = line(50)
    norm = transport(V, 1, 0, 1)
    assert constants.coercivity(transport(V), norm) == 0.0
    assert constants.coercivity(transport(V, 0, 7, 0), norm, clamped(V)) == 0.0
    assert constants.coercivity(transport(V, 0, 0, 0), norm) == 0.0
    assert constants.continuity(transport(V, 0, 0, 0), norm) == 0.0


@pytest.mark.parametrize("reaction", [1e-7, -1e-7])
def test_a_small_coercivity_constant_is_not_taken_for_zero(path, reaction):
    V = line(20)
    found = constants.coercivity(transport(V, 1, 0, reaction), transport(V, 1, 0, 1))
    assert found == pytest.approx(reaction, rel=1e-5)


@pytest.mark.parametrize("coefficients", [(1, 5, 1), (1e-3, 1, 0.1), (1, 0, -200), (-1, 30, 90)])
def test_unsymmetric_and_indefinite_forms_have_the_singular_values_of_lapack(path, coefficients):
    whole = line(60, degree=2, comm=MPI.COMM_SELF)
    matrix = dense(transport(whole, *coefficients))
    inverse = np.linalg.inv(np.linalg.cholesky(dense(transport(whole, 1, 0, 1))))
    scaled = inverse @ matrix @ inverse.T
    V = line(60, degree=2)
    a, norm = transport(V, *coefficients), transport(V, 1, 0, 1)
    assert constants.continuity(a, norm) == pytest.approx(np.linalg.norm(scaled, 2), rel=1e-8)
    least = np.linalg.eigvalsh(scaled + scaled.T)[0] / 2
    assert constants.coercivity(a, norm) == pytest.approx(least, rel=1e-8)
    assert constants.condition(a) == pytest.approx(np.linalg.cond(matrix), rel=1e-8)


@pytest.mark.parametrize("advection", [0, 3])
def test_a_neumann_matrix_has_a_finite_condition_number_only_modulo_constants(path, advection):
    values = np.linalg.svdvals(dense(transport(line(40, comm=MPI.COMM_SELF), 1, advection)))
    V = line(40)
    a = transport(V, 1, advection)
    assert constants.condition(a) == math.inf
    found = constants.condition(a, kernel=[one(V), one(V)])
    assert found == pytest.approx(values[0] / values[-2], rel=1e-8)


# From NGSolve 6.2.2608: (epsilon, n, degree) and the threshold.
THRESHOLDS = {
    (-1, 4, 1): 1.077374,
    (-1, 4, 2): 2.749834,
    (-1, 4, 3): 5.659858,
    (-1, 8, 1): 1.082449,
    (-1, 8, 2): 2.747,
    (-1, 8, 3): 5.659768,
    (0, 4, 1): 0.2671251,
    (0, 4, 2): 0.717426,
    (0, 4, 3): 1.468217,
    (0, 8, 1): 0.2648451,
    (0, 8, 2): 0.7227991,
    (0, 8, 3): 1.460157,
}


@pytest.mark.parametrize(("epsilon", "n", "degree"), THRESHOLDS)
def test_sigma_min_matches_ngsolve(path, epsilon, n, degree):
    a, sigma, _ = interior_penalty(n, degree, epsilon)
    assert constants.sigma_min(a, sigma) == pytest.approx(THRESHOLDS[epsilon, n, degree], rel=1e-6)
    assert sigma.value == 30


@pytest.mark.parametrize("safe", [1e-9, 1.0, 1.0774, 1e14])
def test_sigma_min_does_not_depend_on_the_hint(path, safe):
    a, sigma, _ = interior_penalty(4, 1, -1)
    assert constants.sigma_min(a, sigma, safe=safe) == pytest.approx(1.077374, rel=1e-6)


def test_nipg_needs_no_penalty(path):
    assert constants.sigma_min(*interior_penalty(4, 2, 1)[:2]) == 0.0
    assert constants.sigma_min(*elastic_interior_penalty(4, 1e8, 1)) == 0.0


def negative_eigenvalues(a, sigma, value):
    sigma.value = value
    matrix = dense(a)
    values = np.linalg.eigvalsh(matrix + matrix.T)
    return int((values < -1e-14 * values[-1]).sum())


@pytest.mark.parametrize(("lame", "epsilon"), list(product([1, 1e8], [-1, 0])))
def test_elasticity_turns_definite_at_sigma_min_even_when_incompressible(path, lame, epsilon):
    found = constants.sigma_min(*elastic_interior_penalty(4, lame, epsilon))
    a, sigma = elastic_interior_penalty(4, lame, epsilon, MPI.COMM_SELF)
    assert negative_eigenvalues(a, sigma, found * (1 - 1e-5)) > 0
    assert negative_eigenvalues(a, sigma, found * (1 + 1e-5)) == 0


def test_a_neumann_problem_has_a_sigma_min_only_modulo_constants(path):
    a, sigma, V = interior_penalty(4, 1, -1, dirichlet=0)
    with pytest.raises(CaseError, match="no σ makes the form positive definite"):
        constants.sigma_min(a, sigma)
    assert sigma.value == 30
    found = constants.sigma_min(a, sigma, kernel=[one(V)])
    a, sigma, _ = interior_penalty(4, 1, -1, dirichlet=0, comm=MPI.COMM_SELF)
    assert negative_eigenvalues(a, sigma, found * (1 - 1e-6)) > 0
    assert negative_eigenvalues(a, sigma, found * (1 + 1e-6)) == 0


def test_sigma_min_refuses_a_form_that_is_quadratic_in_sigma():
    V = line(8)
    (u, v), sigma = arguments(V), fem.Constant(V.mesh, 2.0)
    with pytest.raises(CaseError, match="not affine"):
        constants.sigma_min(sigma**2 * u * v * dx, sigma)
    assert sigma.value == 2


# From NGSolve 6.2.2608: (pair, n), β and the spurious modes.
INF_SUP = {
    ("mini", 4): (0.3177604, 0),
    ("mini", 8): (0.3143163, 0),
    ("mini", 16): (0.3135707, 0),
    ("equal-order", 4): (0.1005358, 7),
    ("equal-order", 8): (0.07167172, 7),
    ("equal-order", 16): (0.04045473, 7),
    ("p1-p0", 4): (0.2211864, 13),
    ("p1-p0", 8): (0.102981, 29),
    ("p1-p0", 16): (0.05034814, 61),
}


@pytest.mark.parametrize(("name", "n"), INF_SUP)
def test_inf_sup_matches_ngsolve(path, name, n):
    *forms, V = stokes_pair(name, n)
    found, (value, modes) = constants.inf_sup(*forms, clamped(V)), INF_SUP[name, n]
    assert (found.value, found.spurious_modes) == (pytest.approx(value, rel=1e-6), modes)


def test_hundreds_of_spurious_modes_are_counted():
    *forms, V = stokes_pair("p1-p0", 64)
    assert constants.inf_sup(*forms, clamped(V)).spurious_modes == 4 * 64 - 3


@pytest.mark.parametrize("name", ["equal-order", "p1-p0"])
def test_an_open_flow_has_the_inf_sup_constant_of_its_schur_complement(path, name):
    B, A, M = map(dense, stokes_pair(name, 5, MPI.COMM_SELF)[:3])
    B = np.linalg.solve(np.linalg.cholesky(M), B)
    squares = np.linalg.eigvalsh(B @ np.linalg.pinv(A, rtol=1e-10) @ B.T)
    *forms, V = stokes_pair(name, 5)
    with pytest.raises(CaseError, match="velocity norm is not positive definite"):
        constants.inf_sup(*forms)
    shifts = [field(V, lambda x, e=e: np.outer(e, np.ones(x.shape[1]))) for e in np.eye(2)]
    found = constants.inf_sup(*forms, kernel=shifts)
    assert found.spurious_modes == (squares < 1e-10).sum()
    assert found.value**2 == pytest.approx(squares[found.spurious_modes], rel=1e-8)


@pytest.mark.parametrize("length", [1e-9, 1, 1e6])
def test_the_largest_ratio_is_the_same_in_any_units(path, length):
    V = line(30, length=length)
    mass, stiffness = transport(V, 0, 0, 1), transport(V)
    expected = pytest.approx(length / math.sqrt(laplace_eigenvalue(30, 1)), rel=1e-9, abs=0)
    assert largest_ratio(mass, stiffness, clamped(V)) == expected
    assert largest_ratio(mass, stiffness, kernel=[one(V)]) == expected


def test_poincare_rises_to_its_limit_on_the_square_at_second_order(path):
    spaces = [fem.functionspace(square(n), ("P", 1)) for n in (8, 16)]
    fixed = [1 / (math.pi * math.sqrt(2)) - constants.poincare(V, clamped(V)) for V in spaces]
    free = [1 / math.pi - constants.poincare(V) for V in spaces]
    for coarse, fine in fixed, free:
        assert fine > 0
        assert coarse / fine == pytest.approx(4, rel=0.05)


def test_korn_rises_to_root_two_for_a_clamped_body(path):
    spaces = [fem.functionspace(square(n), ("P", 1, (2,))) for n in (4, 8, 16, 32)]
    gaps = np.array([math.sqrt(2) - constants.korn(V, clamped(V)) for V in spaces])
    assert (gaps > 0).all()
    assert (gaps[:-1] / gaps[1:] > 3).all()


def test_korn_of_a_free_body_is_taken_over_fields_of_no_mean_rotation(path):
    u, v = arguments(fem.functionspace(square(5, MPI.COMM_SELF), ("P", 1, (2,))))
    top = dense(inner(grad(u), grad(v)) * dx)
    bottom = dense(inner(ufl.sym(grad(u)), ufl.sym(grad(v))) * dx)
    values, vectors = np.linalg.eigh(top)
    basis = vectors[:, 2:] / np.sqrt(values[2:])
    rotation, least = np.linalg.eigvalsh(basis.T @ bottom @ basis)[:2]
    assert abs(rotation) < 1e-12
    V = fem.functionspace(square(5), ("P", 1, (2,)))
    assert constants.korn(V) == pytest.approx(least**-0.5, rel=1e-9)


def test_what_cannot_be_measured_is_refused_with_its_cause(path):
    # ParMETIS cannot divide one cell among several ranks, so dgstudy places it.
    cell = distribute(shapes.box("interval", [(0, 1)], 1, "right"), WORLD).mesh
    V, single = line(20), fem.functionspace(cell, ("P", 1))
    a, norm = transport(V), transport(V, 1, 0, 1)
    for wrong in a, transport(V, 1, 0, -1), transport(V, -1, 0, -1):
        with pytest.raises(CaseError, match="norm is not positive definite"):
            constants.continuity(a, wrong)
        with pytest.raises(CaseError, match="denominator is not positive definite"):
            largest_ratio(norm, wrong)
    with pytest.raises(CaseError, match="norm is not symmetric"):
        constants.coercivity(a, transport(V, 1, 1, 1))
    with pytest.raises(CaseError, match="NaN"):
        constants.coercivity(transport(V, math.nan), norm)
    with pytest.raises(CaseError, match="no free unknown"):
        constants.condition(transport(single), clamped(single))
    with pytest.raises(CaseError, match="not in the null space"):
        constants.condition(norm, kernel=[one(V)])
    with pytest.raises(CaseError, match="lost in round-off"):
        constants.coercivity(transport(V, 1, 0, 1e-11), norm)


def test_arguments_that_do_not_belong_together_are_bad_input():
    V, other = line(4), line(5)
    a = transport(V)
    for message, call in {
        "not a bilinear form": lambda: constants.condition(ufl.TestFunction(V) * dx),
        "different spaces": lambda: constants.coercivity(a, transport(other)),
        "bcs: a condition": lambda: constants.condition(a, clamped(other)),
        "kernel: a function": lambda: constants.condition(a, kernel=[one(other)]),
        "scalar fem.Constant": lambda: constants.sigma_min(a, 10.0),
        "two separate spaces": lambda: constants.inf_sup(a, a, a),
        "displacements": lambda: constants.korn(V),
        "discontinuous": lambda: constants.poincare(fem.functionspace(V.mesh, ("DG", 1))),
    }.items():
        with pytest.raises(StudyError, match=message):
            call()


def test_an_eigensolver_that_does_not_converge_gives_no_number():
    a, sigma, _ = interior_penalty(8, 1, -1)
    with (
        petsc_options(dgstudy_eps_max_it=1, dgstudy_eps_tol=1e-14),
        pytest.raises(CaseError, match="did not converge: DIVERGED_ITS"),
    ):
        constants.sigma_min(a, sigma)
    assert sigma.value == 30


@pytest.mark.long
def test_a_thousand_measurements_do_not_use_up_the_communicators(monkeypatch):
    monkeypatch.setattr(slicing, "DENSE_LIMIT", 0)
    V = line(4, comm=MPI.COMM_SELF)
    norm = transport(V, 1, 0, 1)
    for _ in range(1100):  # each makes two factorisations, and MPICH has 2,048 communicators
        assert constants.coercivity(norm, norm) == pytest.approx(1)


def test_a_measurement_leaves_no_option_and_no_cycle_behind(path):
    a, sigma, _ = interior_penalty(4, 1, -1)
    compile_form(a)
    before = PETSc.Options().getAll()
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        constants.sigma_min(a, sigma)
        constants.condition(a)
        gc.collect()
        left = [x for x in gc.garbage if isinstance(x, PETSc.Object | fem.Form)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not left
    assert PETSc.Options().getAll() == before


@pytest.mark.long
def test_each_constant_is_the_same_on_three_ranks_even_if_some_own_nothing(python):
    tests = [
        "test_coercivity_with_advection_k_is_one_less_half_of_k[dense-3]",
        "test_both_ends_of_the_laplacians_spectrum_match_the_closed_form[dense-2]",
        "test_both_ends_of_the_laplacians_spectrum_match_the_closed_form[sparse-3]",
        "test_a_neumann_matrix_has_a_finite_condition_number_only_modulo_constants[sparse-3]",
        "test_sigma_min_matches_ngsolve[sparse--1-8-2]",
        "test_inf_sup_matches_ngsolve[sparse-p1-p0-8]",
        "test_korn_of_a_free_body_is_taken_over_fields_of_no_mean_rotation[sparse]",
        "test_what_cannot_be_measured_is_refused_with_its_cause[dense]",
        "test_an_eigensolver_that_does_not_converge_gives_no_number",
    ]
    assert python(__file__, *tests, ranks=3).stdout.count(f"{len(tests)} passed") == 3


@pytest.mark.long
def test_all_of_this_holds_on_three_ranks(python):
    assert python(__file__, ranks=3, timeout=1500).stdout.count(" passed") == 3


if __name__ == "__main__":
    chosen = [f"{__file__}::{name}" for name in sys.argv[1:]] or [__file__]
    if pytest.main([*chosen, "-qx", "-k", "not three_ranks", "-p", "no:cacheprovider"]):
        sys.stdout.flush()
        WORLD.Abort(1)
