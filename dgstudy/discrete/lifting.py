"""The term of a lifting, whose own unknowns never enter the system.

On each true cell M r = right(u). With R the derivative of the right side and W the term's matrix,
the residual gains Rᵀ M⁻ᵀ W r and the matrix Rᵀ M⁻ᵀ W M⁻¹ R, once or for each facet of the cells.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from dgstudy.discrete.local import Blocks, LocalProblem
from dgstudy.discrete.spaces.subspace import subspace_of
from dgstudy.fenicsx import blocks
from dgstudy.fenicsx.ownership import Owner
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.methods.interface import Lifting
from dgstudy.methods.setting import Setting
from dgstudy.problems.expressions import replaced
from dgstudy.problems.facets import on_own_facet
from dgstudy.problems.sizes import facet_numbers, most_facets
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
        self._compiled, self._solution = compiled, solution
        self._subspace = subspace_of(solution.function_space)
        self._facets = cell_facets(s.mesh)
        # The facets with one number are lifted together, as no cell has two of them.
        self._numbers, self._count = np.zeros(self._facets.shape, int), 1
        if lifting.each_facet:
            self._numbers = facet_numbers(s.problem.terms)
            self._count = most_facets(s.problem.terms)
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
            transposed = _transposed(self._local.inverses(self._compiled))
            for side, action in self._actions():
                self._local.apply(transposed, action, self._weighted)
                if facets is not None:
                    set_cellwise(self._chosen, side * np.isin(self._facets, facets))
                fem.assemble_vector(total.array, self._compiled(self._transposed))
        total.scatter_reverse(la.InsertMode.add)
        return self._subspace.tested(total.array)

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
        r, rows = self._local.function.x.array, blocks.cell_rows(self._weighted.function_space)
        return sum((r * action)[rows].sum(axis=1) for _, action in self._actions(local, settled))

    def add_to(self, mat: PETSc.Mat) -> None:
        """Add the term's matrix, in the unknowns of the true cells."""
        own, comm = self._local.subspace, self._chosen.function_space.mesh.comm
        inverses, rows = self._local.inverses(self._compiled), own.blocks
        transposed = _transposed(inverses)
        terms = own.on_cells(blocks.cell_matrices(self._compiled(self._term)))
        products = [
            inverse.mT @ term @ inverse for inverse, term in zip(inverses, terms, strict=True)
        ]
        with Owner() as keep:
            middle = keep(blocks.block_diagonal(products, rows, comm))
            whole = keep(petsc.create_matrix(self._compiled(self._slope), "aij"))
            for _ in self._sides():
                whole.zeroEntries()
                petsc.assemble_matrix(whole, self._compiled(self._slope))
                whole.assemble()
                with Owner() as hold:
                    slope = hold(own.reduced(blocks.nonzero(whole), self._subspace))
                    product = hold(middle.matMult(slope))
                    if self._change is not None:
                        self._local.solve(self._compiled, inverses)
                        change = petsc.assemble_matrix(self._compiled(self._change), kind="aij")
                        change.assemble()
                        change = hold(own.reduced(change, self._subspace))
                        inverse = hold(blocks.block_diagonal(transposed, rows, comm))
                        product.axpy(1, hold(inverse.matMult(change)))
                    mat.axpy(1, hold(slope.transposeMatMult(product)))

    def _sides(self) -> Iterator[np.ndarray]:
        for number in range(self._count):
            chosen = (self._numbers == number).astype(float)
            set_cellwise(self._chosen, chosen)
            yield chosen

    def _actions(
        self, local: LocalProblem | None = None, settled: fem.Function | None = None
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Each choice of sides with W r, while the local problem's function holds r."""
        inverses = self._local.inverses(self._compiled)
        for side in self._sides():
            (local or self._local).solve(self._compiled, inverses)
            with self._holding((self._solution if settled is None else settled).x.array):
                action = fem.assemble_vector(self._compiled(self._action)).array
            yield side, action

    @contextmanager
    def _holding(self, values: np.ndarray | float) -> Iterator[None]:
        array = self._solution.x.array
        kept, array[:] = array.copy(), values
        try:
            yield
        finally:
            array[:] = kept


def _transposed(matrices: Blocks) -> Blocks:
    return [group.mT for group in matrices]
