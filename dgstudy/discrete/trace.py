"""A penalty that is sure to be enough, from the trace inequality on each cell.

Let C be the least number with Σ_F w_F h_F ‖flux(v)‖²_F ≤ C a_K(v, v) on every cell K, the flux
measured in the inverse of the penalty's weight, and w_F = ½ on interior and 1 on Dirichlet
facets. Young's inequality then makes the form coercive for σ > C (1 − ε)²/4. A small eigenproblem
on each cell gives C, whatever the cell's shape and however the coefficients vary.
"""

import math
from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dgstudy.discrete.integrals import completed, varies
from dgstudy.discrete.spaces.subspace import TrueCells
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.fenicsx.mesh import cell_nodes
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.methods.interface import Penalised
from dgstudy.methods.setting import Setting
from dgstudy.problems.facets import Facets, on_own_facet
from dgstudy.problems.interface import Operator
from dgstudy.problems.operators import principal
from dgstudy.problems.terms import set_cellwise
from dgstudy.quadrature.sampling import cell_facets, cells_of

_MARGIN = 2.5  # nearer the threshold, terms of higher order at the boundary blur the rates


class TraceConstant:
    """The constant of the trace inequality, and the safe penalty that follows. Collective."""

    def __init__(
        self,
        s: Setting,
        terms: Penalised,
        degree: int,
        by_kernels: Callable[[np.ndarray, np.ndarray], float | None] | None = None,
    ) -> None:
        """`by_kernels` may give the largest constant of some cells, from their facets' weights."""
        mesh, problem = s.mesh, s.problem
        self._comm, self._power = mesh.comm, terms.power
        self._sizes = s.sizes(terms.size)
        self._shares = np.where(np.isin(cell_facets(mesh), problem.terms.domain.exterior), 0.0, 0.5)
        self._shares *= not terms.continuous
        for part, _ in problem.weak_data():
            self._shares[np.isin(cell_facets(mesh), part.facets)] = 1.0
        if terms.hybrid:
            self._shares[:] = 1.0
        if s.partition:
            self._shares *= np.isin(cell_facets(mesh), s.partition.facets)
        self._weights = problem.terms.cellwise(self._shares)

        broken = basix.ufl.element("DG", mesh.basix_cell(), degree, shape=problem.shape or None)
        self._space = fem.functionspace(mesh, broken)
        u, v = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        operator = problem.coercive(terms.operator)
        nonlinear = problem.state in ufl.algorithms.extract_coefficients(operator.energy(u, v))
        if nonlinear and not (problem.model.operator and problem.model.operator.trace):
            # The weight follows the solution as the flux does, which leaves about the Laplacian's.
            operator = (
                principal(mesh, problem.state, ufl.grad(problem.state), Operator()) or operator
            )
        energy = operator.energy(u, v)
        trace = operator.trace(Facets(ufl.ds, s.n, problem.terms.one, 0 * u, interior=False), u, v)
        energy, trace = problem.typically(energy), problem.typically(trace)
        cells = cells_of(mesh)
        if (
            not s.partition
            and not varies(energy)
            and not ufl.algorithms.extract_coefficients(energy)
        ):
            cells = self._one_of_each_shape(mesh, cells)
        sides = np.stack(
            np.meshgrid(cells, np.arange(self._shares.shape[1]), indexing="ij"), axis=-1
        )
        dx = ufl.Measure("dx", mesh, subdomain_id=1, subdomain_data=[(1, cells)])
        ds = ufl.Measure(
            "ds", mesh, subdomain_id=1, subdomain_data=[(1, sides.astype(np.int32).ravel())]
        )
        self._switch = Scalar(mesh)
        form = (1 - self._switch) * energy * dx + self._switch * on_own_facet(
            self._weights, mesh
        ) * trace * ds
        self.form = completed(form, problem.terms, degree)
        self._true_cells = TrueCells(self._space) if s.partition else None
        if self._true_cells:
            self._function = fem.Function(self._space)
            self.form = ufl.action(self.form, self._function)
        self._cells, self._count, self._by_kernels = cells, len(cells), by_kernels
        self._compiled: fem.Form | None = None
        self._known: dict[tuple[float, ...], float] = {}

    def safe(self, epsilon: float) -> float:
        """The form is coercive for any larger σ."""
        return self._constant(self._power) * (1 - epsilon) ** 2 / 4

    def auto(self, epsilon: float) -> float:
        """Never below IIPG's: NIPG needs no σ to be coercive, but some to be accurate."""
        # With a higher power of h_F the safe value shrinks with h, which would undo the power.
        constant = max(self._constant(1), self._constant(self._power)) or 1.0
        sigma = _MARGIN * constant * max(1, (1 - epsilon) ** 2) / 4
        # Two digits, rounded up: easy to quote, and untouched by round-off.
        digits = 1 - math.floor(math.log10(sigma))
        return round(math.ceil(sigma * 10**digits * (1 - 1e-5)) / 10**digits, digits)

    def _constant(self, power: float) -> float:
        key = (power, *(float(c) for c in self.form.constants() if c is not self._switch))
        if key not in self._known:
            weights = self._shares * self._sizes**power
            largest = self._by_kernels(self._cells, weights) if self._by_kernels else None
            largest = self._by_form(weights) if largest is None else largest
            self._known[key] = self._comm.allreduce(largest, MPI.MAX)
        return self._known[key]

    def _by_form(self, weights: np.ndarray) -> float:
        set_cellwise(self._weights, weights)
        pairs = zip(self._cell_matrices(1), self._cell_matrices(0), strict=True)
        return max((_largest_eigenvalue(*pair) for pair in pairs), default=0.0)

    def _cell_matrices(self, switch: float) -> list[np.ndarray]:
        """In groups of one size."""
        self._compiled = self._compiled or compile_form(self.form)
        self._switch.value = switch
        if self._true_cells:
            return self._true_cells.cell_matrices(self._action)
        nodes, components = self._space.dofmap.dof_layout.num_dofs, self._space.dofmap.bs
        entries = fem.assemble_matrix(self._compiled).data[
            : self._count * (nodes * components) ** 2
        ]
        blocks = entries.reshape(self._count, nodes, nodes, components, components)
        size = nodes * components
        return [blocks.transpose(0, 1, 3, 2, 4).reshape(self._count, size, size).copy()]

    def _action(self, values: np.ndarray) -> np.ndarray:
        self._function.x.array[: len(values)] = values
        vector = np.zeros(len(self._function.x.array))
        fem.assemble_vector(vector, self._compiled)
        return vector

    def _one_of_each_shape(self, mesh: Mesh, cells: np.ndarray) -> np.ndarray:
        nodes = mesh.geometry.x[cell_nodes(mesh)[cells]]
        edges = (nodes - nodes[:, :1]).reshape(len(cells), nodes.shape[1] * 3)
        size = np.abs(edges).max(axis=1, keepdims=True, initial=0)
        shapes = np.hstack(
            [edges / size, np.log(size), self._shares[cells], np.log(self._sizes[cells])]
        )
        mixture = np.random.default_rng(0).uniform(1, 2, shapes.shape[1])
        return cells[np.sort(np.unique(np.round(shapes @ mixture, 9), return_index=True)[1])]


def _largest_eigenvalue(traces: np.ndarray, energies: np.ndarray) -> float:
    """Over all cells, and off the null space that the two matrices of a cell share."""
    if not (np.isfinite(traces).all() and np.isfinite(energies).all()):
        return math.inf
    values, vectors = np.linalg.eigh(energies + energies.transpose(0, 2, 1))
    kept = values > 1e-13 * values[:, -1:]
    roots = vectors * (kept / np.sqrt(np.where(kept, values / 2, 1)))[:, None, :]
    return float(np.linalg.eigvalsh(roots.transpose(0, 2, 1) @ traces @ roots).max(initial=0))
