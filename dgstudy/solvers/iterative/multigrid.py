"""Multigrid over the polynomial degree, for second-order problems.

The levels share the mesh: discontinuous degree p, continuous degree p, then halved degrees down
to 1, where algebraic multigrid takes over. The second level is what makes the iteration count
independent of the penalty, which does not see continuous functions.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import combinations

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from ufl.finiteelement import AbstractFiniteElement

from dgstudy.errors import CaseError
from dgstudy.fenicsx.matrices import assemble_continuous, in_blocks, without_zeros
from dgstudy.fenicsx.ownership import Owner
from dgstudy.solvers.iterative.prolongation import constrain, galerkin, prolongation
from dgstudy.solvers.options import options_set

# Called with b and x, it overwrites x with an approximation to A⁻¹b.
Inverse = Callable[[PETSc.Vec, PETSc.Vec], object]

_PREFIX = "dgstudy_multigrid_"
_SWEPT = "dgstudy state when first swept"
_FACTORISE_BELOW = 500
FACTORISED: dict[str, object] = {"ksp_type": "preonly", "pc_type": "redundant"}
_FORWARD = PETSc.Mat.SORType.LOCAL_FORWARD_SWEEP | PETSc.Mat.SORType.ZERO_INITIAL_GUESS
_BACKWARD = PETSc.Mat.SORType.LOCAL_BACKWARD_SWEEP


def applies(V: fem.FunctionSpace) -> bool:
    """Whether the space is scalar or vector, nodal, and holds the continuous linear functions."""
    return suits(V.ufl_element(), V.mesh.geometry.dim)


def suits(element: AbstractFiniteElement, dim: int) -> bool:
    """`applies` for a UFL element, on a mesh in `dim` dimensions."""
    shape = element.reference_value_shape
    if element.is_mixed or element.is_quadrature or shape not in ((), (dim,)):
        return False
    scalar = element.basix_element
    return (
        scalar.value_size == 1
        # Basix does not know which polynomials an enriched element holds.
        and (scalar.embedded_subdegree >= 1 or len(scalar.entity_dofs[0][0]) == 1)
        and scalar.dof_transformations_are_permutations
    )


@contextmanager
def preconditioner(
    A: PETSc.Mat,
    V: fem.FunctionSpace,
    symmetric: bool,
    *,
    constrained: np.ndarray,
    singular: bool,
    form: fem.Form | None = None,
) -> Iterator[PETSc.PC]:
    """One V-cycle for A, symmetric positive definite if A is. Collective.

    `constrained` marks the owned unknowns whose rows are the identity's, and `singular` says that
    constants or rigid motions are in the kernel. If A is the matrix of an interior penalty `form`,
    with its Constants as they are now, passing the form saves a copy of A and most of the set-up.
    """
    with Owner() as keep:
        inverse = cycle(keep, A, V, symmetric, constrained, singular, form)
        yield as_preconditioner(keep, A, inverse)


def cycle(
    keep: Owner,
    A: PETSc.Mat,
    V: fem.FunctionSpace,
    symmetric: bool,
    constrained: np.ndarray,
    singular: bool,
    form: fem.Form | None = None,
) -> Inverse:
    """The V-cycle from the space V down. It lasts until `keep` is closed."""
    coarse = _coarser(V)
    if coarse is None:
        return algebraic(keep, A, V, symmetric, singular)
    P = keep(prolongation(coarse, V))
    fixed = constrain(P, constrained)
    if form is not None and fixed is None and _same_basis(V, coarse):
        coarse_matrix = keep(assemble_continuous(form, coarse))
    else:
        product = galerkin(A, P, fixed)
        # Between continuous functions the facet terms cancel, and leave zeros in a wide pattern.
        coarse_matrix = keep(without_zeros(product) if in_blocks(A) else product)
    if fixed is None:
        fixed = np.zeros(P.getLocalSize()[1], dtype=bool)
    smoothers = _gauss_seidel(keep, A) if in_blocks(A) else _damped_sweeps(keep, A, symmetric)
    below = cycle(keep, coarse_matrix, coarse, symmetric, fixed, singular)
    return level(keep, A, P, smoothers, below)


def level(
    keep: Owner, A: PETSc.Mat, P: PETSc.Mat, smoothers: tuple[Inverse, Inverse], below: Inverse
) -> Inverse:
    """The first smoother, the correction from below, and the second."""
    vectors = [keep(v) for v in (A.createVecLeft(), P.createVecRight(), P.createVecRight())]
    return _Level(A, P, *smoothers, below, *vectors)


def as_preconditioner(keep: Owner, A: PETSc.Mat, inverse: Inverse) -> PETSc.PC:
    """A PC that calls `inverse`."""
    pc = keep(PETSc.PC().createPython(_Shell(inverse), A.comm))
    pc.setOptionsPrefix(_PREFIX)
    pc.setOperators(A)
    pc.setUp()
    return pc


def configured(keep: Owner, A: PETSc.Mat, settings: dict[str, object]) -> PETSc.KSP:
    """A solver for A, set up from PETSc options that are removed again at once."""
    # PETSc would raise on the rank that owns the zero, and leave the others waiting.
    if not A.comm.tompi4py().allreduce(keep(A.getDiagonal()).array_r.all(), MPI.LAND):
        raise CaseError("the matrix has a zero on its diagonal")
    ksp = keep(PETSc.KSP().create(A.comm))
    ksp.setOptionsPrefix(_PREFIX)
    ksp.setOperators(A)
    with options_set(_PREFIX, settings) as in_force:
        ksp.setFromOptions()
        ksp.setUp()
        ksp.getPC().setUpOnBlocks()
        in_force.read_back(ksp)
    return ksp


def chebyshev(steps: int, interval: str, symmetric: bool) -> dict[str, object]:
    """Options for a fixed polynomial in a symmetric Gauss–Seidel sweep.

    `interval` is "a,b,c,d" for (a min + b max, c min + d max) of the estimated spectrum.
    """
    return {
        "ksp_type": "chebyshev",
        "ksp_max_it": steps,
        "ksp_norm_type": "none",
        "ksp_convergence_test": "skip",
        "ksp_chebyshev_esteig": interval,
        "esteig_ksp_type": "cg" if symmetric else "gmres",
        "pc_type": "sor",
    }


@dataclass(frozen=True)
class _Shell:
    inverse: Inverse

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.inverse(b, x)


@dataclass(frozen=True)
class _Level:
    matrix: PETSc.Mat
    prolongation: PETSc.Mat
    smooth_from_zero: Inverse
    smooth_again: Inverse
    below: Inverse
    residual: PETSc.Vec
    coarse_residual: PETSc.Vec
    correction: PETSc.Vec

    def __call__(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.smooth_from_zero(b, x)
        self.matrix.mult(x, self.residual)
        self.residual.aypx(-1, b)
        self.prolongation.multTranspose(self.residual, self.coarse_residual)
        self.below(self.coarse_residual, self.correction)
        self.prolongation.multAdd(self.correction, x, x)
        self.smooth_again(b, x)


def _coarser(V: fem.FunctionSpace) -> fem.FunctionSpace | None:
    element = V.ufl_element().basix_element
    degree = max(element.embedded_subdegree, 1)
    if element.family == basix.ElementFamily.P and not element.discontinuous:
        if degree == 1:
            return None
        degree //= 2
    shape = V.value_shape or None
    return fem.functionspace(V.mesh, basix.ufl.element("P", element.cell_type, degree, shape=shape))


def _same_basis(V: fem.FunctionSpace, continuous: fem.FunctionSpace) -> bool:
    ours, theirs = V.ufl_element().basix_element, continuous.ufl_element().basix_element
    return (
        ours.discontinuous
        and ours.dim == theirs.dim
        and np.allclose(basix.compute_interpolation_operator(theirs, ours), np.eye(ours.dim))
    )


def _gauss_seidel(keep: Owner, A: PETSc.Mat) -> tuple[Inverse, Inverse]:
    """A sweep over the blocks of a BAIJ matrix, which are whole cells, and its adjoint."""
    if not _can_sweep(A):
        A = keep(A.convert("aij", PETSc.Mat())).convert("baij")
    return (
        lambda b, x: A.SOR(b, x, sortype=_FORWARD),
        lambda b, x: A.SOR(b, x, sortype=_BACKWARD),
    )


def _can_sweep(A: PETSc.Mat) -> bool:
    """Whether the BAIJ matrix is free of two faults of PETSc 3.25, which a new copy is."""
    # The inverted diagonal blocks of the first sweep are kept even if the values change.
    if A.getAttr(_SWEPT) is None:
        A.setAttr(_SWEPT, A.stateGet())
    usable = A.getAttr(_SWEPT) == A.stateGet()
    # A duplicate has no sweep. The local block says so, where the whole matrix would crash.
    try:
        with Owner() as keep:
            local = keep(A.getDiagonalBlock())
            local.SOR(*(keep(vector) for vector in local.createVecs()), sortype=_FORWARD)
    except PETSc.Error:
        usable = False
    return A.comm.tompi4py().allreduce(usable, MPI.LAND)


def _damped_sweeps(keep: Owner, A: PETSc.Mat, symmetric: bool) -> tuple[Inverse, Inverse]:
    """A symmetric sweep, damped by an estimate of its largest eigenvalue.

    Ranks sweep independently. Undamped, that can diverge unless it is done by whole DG cells.
    """
    return sweeps(keep, A, chebyshev(1, "0,0.2,0,1.1", symmetric))


def sweeps(keep: Owner, A: PETSc.Mat, settings: dict[str, object]) -> tuple[Inverse, Inverse]:
    """A smoother that starts from zero, and one that goes on from x."""
    ksp = configured(keep, A, settings)

    def smooth(b: PETSc.Vec, x: PETSc.Vec, from_zero: bool) -> None:
        ksp.setInitialGuessNonzero(not from_zero)
        ksp.solve(b, x)

    return lambda b, x: smooth(b, x, True), lambda b, x: smooth(b, x, False)


def algebraic(
    keep: Owner,
    A: PETSc.Mat,
    V: fem.FunctionSpace,
    symmetric: bool,
    singular: bool,
    instead: dict[str, object] | None = None,
) -> Inverse:
    """GAMG, or the solver with the settings `instead`."""
    # The matrix may be the caller's, which is to stay as it is.
    A = keep(A.duplicate(copy=True))
    if singular:
        # Scaled by the diagonal, the least nonzero eigenvalue is about h². A shift well below it
        # removes the kernel and leaves the rest of the spectrum in place.
        squared_h = V.dofmap.index_map.size_global ** (-2 / V.mesh.topology.dim)
        diagonal = keep(A.getDiagonal())
        diagonal.scale(1 + 1e-3 * squared_h)
        A.setDiagonal(diagonal)
    if A.getSize()[0] < _FACTORISE_BELOW:
        return configured(keep, A, FACTORISED).solve
    if symmetric:
        A.setOption(PETSc.Mat.Option.SPD, True)
    if V.value_shape:
        A.setNearNullSpace(_rigid_motions(keep, A, V))
    # A second cycle costs little at this level, and keeps the iteration count level in h. With
    # no tolerance to stop at, the operator is linear.
    settings = {
        "ksp_type": "richardson",
        "ksp_max_it": 2,
        "ksp_norm_type": "none",
        "ksp_rtol": 0,
        "ksp_atol": 0,
        "pc_type": "gamg",
        "pc_gamg_coarse_eq_limit": _FACTORISE_BELOW,
    }
    return configured(keep, A, instead or settings).solve


def _rigid_motions(keep: Owner, A: PETSc.Mat, V: fem.FunctionSpace) -> PETSc.NullSpace:
    dim = V.dofmap.index_map_bs
    points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :dim]
    motions = [np.broadcast_to(direction, points.shape) for direction in np.eye(dim)]
    for i, j in combinations(range(dim), 2):
        rotation = np.zeros_like(points)
        rotation[:, i], rotation[:, j] = -points[:, j], points[:, i]
        motions.append(rotation)
    vectors = [keep(A.createVecRight()) for _ in motions]
    for done, vector in enumerate(vectors):
        vector.array[:] = motions[done].ravel()
        for earlier in vectors[:done]:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
    return keep(PETSc.NullSpace().create(vectors=vectors, comm=A.comm))
