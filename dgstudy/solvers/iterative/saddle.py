"""A block-triangular preconditioner for two fields, of which the second is a multiplier.

For the matrix [[A, Bᵀ], [B, −C]] of a stable pair, the Schur complement B A⁻¹ Bᵀ + C is spectrally
equivalent to a scaled multiplier mass matrix M, whatever h and λ are. The preconditioner is
[[A, Bᵀ], [0, −M]], with a multigrid cycle for A.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from dgstudy.fenicsx.matrices import without_zeros
from dgstudy.fenicsx.ownership import Owner
from dgstudy.solvers.iterative import multigrid
from dgstudy.solvers.iterative.multigrid import Inverse
from dgstudy.solvers.iterative.prolongation import global_nodes, places

# The spectrum of M⁻¹(B A⁻¹ Bᵀ) lies between β² and about 1. GMRES does best when the primal
# block's cluster at 1 falls inside it.
_MASS_SCALE = 0.4
_NEGLIGIBLE = 1e-14


def applies(W: fem.FunctionSpace) -> bool:
    """Whether W pairs a field that multigrid can treat with a scalar one."""
    element = W.ufl_element()
    if not element.is_mixed or element.num_sub_elements != 2:
        return False
    primal, multiplier = element.sub_elements
    return multigrid.suits(primal, W.mesh.geometry.dim) and multiplier.reference_value_shape == ()


@contextmanager
def preconditioner(
    A: PETSc.Mat,
    W: fem.FunctionSpace,
    schur: fem.Form,
    symmetric: bool,
    *,
    constrained: np.ndarray,
    singular: bool,
) -> Iterator[PETSc.PC]:
    """The preconditioner, a fixed linear operator for GMRES to apply on the right. Collective.

    `schur` is the form of M, on W. `constrained` marks the owned unknowns whose rows are the
    identity's, and `singular` says that the primal block has a kernel.
    """
    with Owner() as keep:
        V, Q = (fem.functionspace(W.mesh, element) for element in W.ufl_element().sub_elements)
        in_primal, in_multiplier = _unknowns(W, 0, V), _unknowns(W, 1, Q)
        primals = _indices(keep, A, in_primal, V)
        multipliers = _indices(keep, A, in_multiplier, Q)
        leading = keep(_primal_block(A, primals, V))
        cycle = multigrid.cycle(keep, leading, V, symmetric, constrained[in_primal], singular)
        coupling = keep(A.createSubMatrix(primals, multipliers))
        trailing = keep(A.createSubMatrix(multipliers, multipliers))
        mass = _multiplier_block(keep, schur, W, Q)
        mass.scale(_MASS_SCALE)
        triangle = _Triangle(
            in_primal,
            in_multiplier,
            cycle,
            multigrid.configured(keep, mass, multigrid.chebyshev(3, "0.9,0,0,1.1", True)).solve,
            _constant_mode(cycle, coupling, trailing, mass),
            coupling,
            *(keep(vector) for _ in range(2) for vector in coupling.createVecs()),
        )
        yield multigrid.as_preconditioner(keep, A, triangle)


@dataclass(frozen=True)
class _Triangle:
    in_primal: np.ndarray
    in_multiplier: np.ndarray
    solve_primal: Inverse
    solve_mass: Inverse
    constant_mode: float
    coupling: PETSc.Mat
    defect: PETSc.Vec
    load: PETSc.Vec
    multiplier: PETSc.Vec
    primal: PETSc.Vec

    def __call__(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.defect.array_w[:] = -b.array_r[self.in_multiplier]
        self.solve_mass(self.defect, self.multiplier)
        if self.constant_mode:
            self.multiplier.shift(self.constant_mode * self.defect.sum())
        self.coupling.mult(self.multiplier, self.load)
        self.load.array_w[:] = b.array_r[self.in_primal] - self.load.array_r
        self.solve_primal(self.load, self.primal)
        x.array_w[self.in_primal] = self.primal.array_r
        x.array_w[self.in_multiplier] = self.multiplier.array_r


def _unknowns(W: fem.FunctionSpace, field: int, space: fem.FunctionSpace) -> np.ndarray:
    """For each owned unknown of the field's own space, its local number in W.

    An unknown belongs to the rank that owns its vertex, edge, face or cell, in either space.
    """
    listed = W.sub(field).dofmap.list.reshape(-1, space.dofmap.bs)
    return listed[places(space)].ravel().astype(np.intp)


def _indices(keep: Owner, A: PETSc.Mat, unknowns: np.ndarray, space: fem.FunctionSpace) -> PETSc.IS:
    rows = (unknowns + A.getOwnershipRange()[0]).astype(PETSc.IntType)
    indices = keep(PETSc.IS().createGeneral(rows, A.comm))
    indices.setBlockSize(space.dofmap.bs)
    return indices


def _primal_block(A: PETSc.Mat, primals: PETSc.IS, V: fem.FunctionSpace) -> PETSc.Mat:
    """The block, in the storage that the smoother runs fastest on."""
    block = A.createSubMatrix(primals, primals)
    if V.ufl_element().discontinuous:
        block.setBlockSize(V.dofmap.bs * V.dofmap.dof_layout.num_dofs)
        return block.convert("baij")
    # The Laplacian does not couple the components, and the pattern does.
    return without_zeros(block)


def _constant_mode(
    cycle: Inverse, coupling: PETSc.Mat, trailing: PETSc.Mat, mass: PETSc.Mat
) -> float:
    """The w for which M⁻¹ + w 1 1ᵀ inverts the Schur complement on the constant multiplier.

    In a body that is held all round only C sees that constant, so M is wrong on it by λ/μ.
    """
    with Owner() as keep:
        one, load, image, primal = (
            keep(vector) for _ in range(2) for vector in coupling.createVecs()
        )
        one.set(1)
        mass.mult(one, image)
        assumed = image.sum()
        trailing.mult(one, image)
        compliance = -image.sum()
        if compliance < _NEGLIGIBLE * assumed:
            return 0.0
        coupling.mult(one, load)
        cycle(load, primal)
        return 1 / (compliance + abs(load.dot(primal))) - 1 / assumed


def _multiplier_block(
    keep: Owner, form: fem.Form, W: fem.FunctionSpace, Q: fem.FunctionSpace
) -> PETSc.Mat:
    """The form's matrix on Q, without the cost of W's pattern: PETSc skips negative indices."""
    unknowns, nodes = W.dofmap.index_map, Q.dofmap.index_map
    numbers = np.full(unknowns.size_local + unknowns.num_ghosts, -1, dtype=PETSc.IntType)
    numbers[W.sub(1).dofmap.list] = global_nodes(Q)[Q.dofmap.list]
    size = (nodes.size_local, nodes.size_global)
    matrix = keep(PETSc.Mat().create(W.mesh.comm))
    matrix.setSizes((size, size))
    matrix.setType("aij")
    numbering = keep(PETSc.LGMap().create(numbers, comm=W.mesh.comm))
    matrix.setLGMap(numbering, numbering)
    matrix.setUp()
    petsc.assemble_matrix(matrix, form)
    matrix.assemble()
    return matrix
