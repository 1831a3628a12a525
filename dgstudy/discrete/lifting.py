"""The term of a lifting, whose own unknowns never enter the system.

On each cell M r = right(u). With R the derivative of the right side and W the term's matrix,
the residual gains Rᵀ M⁻ᵀ W r and the matrix Rᵀ M⁻ᵀ W M⁻¹ R, once or for each side of the cells.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from dgstudy.discrete.local import LocalProblem
from dgstudy.fenicsx import blocks
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.methods.interface import Lifting
from dgstudy.methods.setting import Setting
from dgstudy.problems.expressions import replaced
from dgstudy.problems.facets import on_own_facet
from dgstudy.problems.terms import set_cellwise
from dgstudy.quadrature.sampling import cell_facets


class Lifted:
    """At the current Constants and solution. Collective."""

    def __init__(
        self,
        lifting: Lifting,
        s: Setting,
        label: str,
        solution: fem.Function,
        prepared: Callable[[Form], Form],
        compiled: Callable[[Form], fem.Form],
    ) -> None:
        """`prepared` puts the solution in a form, and gives it its quadrature."""
        self._compiled, self._solution, self._each = compiled, solution, lifting.each_facet
        self._facets = cell_facets(s.mesh)
        self._chosen = s.problem.terms.cellwise(np.ones(self._facets.shape))
        left, right, term = lifting.equation.lhs, lifting.equation.rhs, lifting.term
        test, trial = left.arguments()
        if lifting.each_facet:
            right = replaced(right, {test: on_own_facet(self._chosen, s.mesh) * test})
        self._right, self._prepared = right, prepared
        left, right, term = map(prepared, (left, right, term))
        r, self._weighted = (fem.Function(test.ufl_function_space()) for _ in range(2))
        self._local = LocalProblem("", label, s.layout_of(left), left, right, r)
        self._term, self._action = term, replaced(term, {trial: r})
        self._slope = expand_derivatives(ufl.derivative(right, solution))
        tested = replaced(right, {test: self._weighted})
        self._transposed = expand_derivatives(ufl.derivative(tested, solution))
        self._change = None  # of the term with its coefficients
        if solution in term.coefficients():
            self._change = expand_derivatives(ufl.derivative(self._action, solution))
        self.forms = left, right, term
        # One that integrates over cells is a weak derivative, and its term no penalty.
        self.of_jumps = all(i.integral_type() != "cell" for i in right.integrals())

    def residual(
        self, facets: np.ndarray | None = None, at: np.ndarray | float | None = None
    ) -> np.ndarray:
        """Of the jumps on these facets, or on all. `at` takes the place of the solution's array."""
        total = fem.Function(self._solution.function_space).x
        with self._holding(self._solution.x.array if at is None else at):
            inverses, rows = self._local.inverses(self._compiled), self._local.rows
            for side, _, action in self._actions():
                self._weighted.x.array[rows] = (action[:, None] @ inverses)[:, 0]
                self._weighted.x.scatter_forward()
                if facets is not None:
                    set_cellwise(self._chosen, side * np.isin(self._facets, facets))
                fem.assemble_vector(total.array, self._compiled(self._transposed))
        total.scatter_reverse(la.InsertMode.add)
        return total.array[: total.index_map.size_local * total.block_size]

    def of_error(self, exact: Expr) -> LocalProblem:
        """The problem for the lifting of exact − solution, in which the data cancel."""
        trial, solution = self._right.arguments()[1], self._solution
        linear = expand_derivatives(
            ufl.derivative(replaced(self._right, {trial: solution}), solution)
        )
        return replace(self._local, L=self._prepared(replaced(linear, {trial: exact - solution})))

    def energies(
        self, local: LocalProblem | None = None, settled: fem.Function | None = None
    ) -> np.ndarray:
        """The term on each owned cell, weighted at `settled`, of u's lifting or of `local`'s."""
        return sum(np.einsum("ci,ci->c", r, Wr) for _, r, Wr in self._actions(local, settled))

    def add_to(self, mat: PETSc.Mat) -> None:
        inverses, rows = self._local.inverses(self._compiled), self._local.rows
        transposed, comm = inverses.transpose(0, 2, 1), self._chosen.function_space.mesh.comm
        term = blocks.cell_matrices(self._compiled(self._term))
        with ExitStack() as stack:

            def held[T: (PETSc.Mat, PETSc.Vec)](made: T) -> T:
                stack.callback(made.destroy)
                return made

            middle = held(blocks.block_diagonal(transposed @ term @ inverses, rows, comm))
            whole = held(petsc.create_matrix(self._compiled(self._slope), "aij"))
            for _ in self._sides():
                whole.zeroEntries()
                petsc.assemble_matrix(whole, self._compiled(self._slope))
                whole.assemble()
                slope = held(blocks.nonzero(whole))
                product = held(middle.matMult(slope))
                if self._change is not None:
                    self._local.solve(self._compiled, inverses)
                    change = held(petsc.assemble_matrix(self._compiled(self._change), kind="aij"))
                    change.assemble()
                    inverse = held(blocks.block_diagonal(transposed, rows, comm))
                    product.axpy(1, held(inverse.matMult(change)))
                mat.axpy(1, held(slope.transposeMatMult(product)))

    def _sides(self) -> Iterator[np.ndarray]:
        count = self._facets.shape[1]
        for chosen in np.eye(count) if self._each else np.ones((1, count)):
            set_cellwise(self._chosen, np.broadcast_to(chosen, self._facets.shape))
            yield chosen

    def _actions(
        self, local: LocalProblem | None = None, settled: fem.Function | None = None
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Each side, with r and W r by cell."""
        inverses, rows = self._local.inverses(self._compiled), self._local.rows
        for side in self._sides():
            (local or self._local).solve(self._compiled, inverses)
            r = self._local.function.x.array[rows]
            with self._holding((self._solution if settled is None else settled).x.array):
                action = fem.assemble_vector(self._compiled(self._action)).array[rows]
            yield side, r, action

    @contextmanager
    def _holding(self, values: np.ndarray | float) -> Iterator[None]:
        array = self._solution.x.array
        kept, array[:] = array.copy(), values
        try:
            yield
        finally:
            array[:] = kept
