"""What a large interior penalty problem does without matrices and without compiled forms."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from dolfinx import fem

from dgstudy.discrete.matrix_free.checking import require_agreement
from dgstudy.discrete.matrix_free.choice import Extent
from dgstudy.discrete.matrix_free.coefficients import Coefficients
from dgstudy.discrete.matrix_free.neighbours import Neighbours, neighbours_in
from dgstudy.discrete.matrix_free.penalty import PenaltyOperator
from dgstudy.discrete.matrix_free.reference import NotCovered, ReferenceTables, agreed
from dgstudy.discrete.matrix_free.sampled import Load, can_sample, place_of
from dgstudy.errors import CaseError
from dgstudy.fenicsx.mesh import facets_per_cell
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Form
from dgstudy.machine.memory import available_memory
from dgstudy.methods.interface import Penalised
from dgstudy.methods.setting import Setting
from dgstudy.quadrature.sampling import in_cells, on_side


class MatrixFree:
    """Collective throughout. Where the kernels cannot serve, the answers are None."""

    def __init__(
        self,
        s: Setting,
        terms: Penalised,
        forms: tuple[Form, Form],
        extent: Extent,
    ) -> None:
        (a, L), self.extent = forms, extent
        self._s, self._terms, self._a, self._L = s, terms, a, L
        self._space: fem.FunctionSpace = a.arguments()[0].ufl_function_space()
        self._parameters: Mapping[str, float] | None = None
        self._operator: PenaltyOperator | None = None
        self.obstacle = ""  # why the last answer was None
        self.notes: set[str] = set()  # on this rank's compiled formulas that failed their check

    def note(self) -> str:
        return "; ".join(sorted(set().union(*self._s.mesh.comm.allgather(self.notes))))

    def add_load(self, b: np.ndarray) -> bool:
        """Add L to the array, if that can be done without compiling it."""
        if not (self._load and self.operator()):
            return False
        self._load.add_to(b)
        return True

    @cached_property
    def _load(self) -> Load | None:
        samples = can_sample(self._L.integrals()) and not self._s.problem.terms.table.point_sources
        return Load(self._s.problem.terms, self._space, self._L, self.notes) if samples else None

    def operator(self) -> PenaltyOperator | None:
        """At the current parameters, σ and ε."""
        if self._parameters != (parameters := self._s.problem.terms.values):
            self._operator, self._parameters = None, parameters
            self._operator = self._attempted(self._checked_operator)
        sigma, epsilon = float(self._terms.sigma), float(self._terms.epsilon)
        return self._operator and self._operator.at(sigma, epsilon)

    def trace_constant(self, cells: np.ndarray, weights: np.ndarray) -> float | None:
        """This rank's."""
        if (operator := self.operator()) is None:
            return None
        return self._attempted(partial(operator.trace_constant, cells, weights))

    def refuse_a_matrix_beyond_memory(self, cause: str) -> None:
        """The case was admitted on the assumption that it needs none."""
        needed, memory = 16 * self.extent.entries, available_memory(self._s.mesh.comm)
        if needed > memory:
            raise CaseError(
                f"{cause}, so the case needs its matrix, of about {needed / 1e9:,.1f} GB, but "
                f"there are {memory / 1e9:,.1f} GB. Take a smaller case, or more nodes"
            )

    def _attempted[T](self, step: Callable[[], T]) -> T | None:
        try:
            return agreed(self._s.mesh.comm, step)
        except NotCovered as error:
            self.obstacle = str(error)
            return None

    @cached_property
    def _reference(self) -> ReferenceTables:
        mesh, element = self._s.mesh, self._space.ufl_element().basix_element
        places = [place_of(integral) for integral in self._a.integrals()]
        # A rule of lower degree than this is one that is exact, as this one then is.
        inside, on_facets = (
            max([2 * element.degree, *(d for kind, _, d in places if (kind == "cell") == wanted)])
            for wanted in (True, False)
        )
        none, affine = np.zeros(0, np.int32), self._s.problem.terms.one_jacobian
        rules = [on_side(mesh, on_facets, none, side) for side in range(facets_per_cell(mesh))]
        cell, *sides = (replace(r, affine=affine) for r in (in_cells(mesh, inside, none), *rules))
        return ReferenceTables(element, inside, on_facets, cell, sides)

    @cached_property
    def _neighbours(self) -> Neighbours:
        return neighbours_in(self._s.mesh, self._reference)

    def _checked_operator(self) -> PenaltyOperator:
        s, reference, neighbours = self._s, self._reference, self._neighbours
        coefficients, sizes = Coefficients(s.problem, reference), s.sizes(self._terms.size)
        operator = PenaltyOperator(
            self._space, reference, neighbours, coefficients, sizes, self._terms.power
        )
        sigma, epsilon = self._terms.sigma, self._terms.epsilon
        assert isinstance(sigma, Scalar) and isinstance(epsilon, Scalar)
        present, telling = (float(sigma), float(epsilon)), (0.9, 0.7)  # no term hides another
        try:
            sigma.value, epsilon.value = telling
            require_agreement(operator.at(*telling), neighbours, s.problem.terms, self._a, sigma)
        finally:
            sigma.value, epsilon.value = present
        return operator
