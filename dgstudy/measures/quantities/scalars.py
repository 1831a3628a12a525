"""Signed quantities of a solution, with their exact values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.solving.cases import CaseSolution
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.measures.columns import Column
from dgstudy.measures.errors.error_norms import noise, perturbed
from dgstudy.measures.errors.singular import Corrections, may_be_singular
from dgstudy.problems.problem import Problem
from dgstudy.solvers.matrix import EPS


@dataclass(frozen=True)
class Quantity:
    """One computed number, with its exact value if that is known."""

    name: str
    value: float
    exact: float | None
    floor: float  # what round-off may contribute
    field: str | None = None  # whose round-off adds to that, if it is a value of one


def flux_columns(problem: Problem, part: str) -> list[str]:
    """The column of each component's flux through a part. With several fields, each is named."""
    names = []
    for field in problem.equation.primal:
        start = f"{part}_{field}_" if problem.equation.primal[1:] else f"{part}_"
        names += [
            f"{start}f{axis}" if axis[:1].isalpha() or axis[1:].isdigit() else f"{start}flux{axis}"
            for axis in problem.equation.suffixes(problem.shapes[field])
        ]
    return names


class Functionals:
    """The values of signed functionals, such as a mean or a drag, of the computed solution.

    Each is also taken of the exact solution, if there is one. All ranks must build it and call its
    methods together.
    """

    def __init__(self, d: Discretisation, columns: Sequence[Column]) -> None:
        columns = [part for column in columns for part in column.by_part(d.problem.equation)]
        self._d, self._names = d, [column.name for column in columns]
        # At 1 the same compiled form gives the exact value.
        self._switch = switch = Scalar(d.space.mesh)
        fields = d.fields
        if d.problem.exact and columns:
            exact = d.counterparts(d.problem.exact)
            fields = {n: switch * exact[n] + (1 - switch) * value for n, value in fields.items()}
        self._forms = [d.complete(ufl.Form(column.integrals(d, fields))) for column in columns]

    def values(self, solution: CaseSolution) -> Iterator[Quantity]:
        if not self._forms:
            return iter(())
        computed = self._assembled()
        with perturbed(solution, noise(solution) * solution.solved.noise_factor):
            floors = np.abs(self._assembled() - computed) + 100 * EPS * np.abs(computed)
        exact = [None] * len(computed)
        if self._d.problem.exact:
            self._switch.value = 1
            try:
                exact = (self._assembled() + self._missed()).tolist()
            finally:
                self._switch.value = 0
        solution.system.require_finite(np.array([*computed, *filter(None, exact)]))
        return map(Quantity, self._names, computed.tolist(), exact, floors.tolist())

    def _missed(self) -> np.ndarray | float:
        """What the fixed quadrature misses at a singularity of the exact solution."""
        if not self._corrections:
            return 0.0
        added, _ = self._corrections.on(self._corrections.unresolved(range(len(self._forms))))
        return self._d.space.mesh.comm.allreduce(added.sum(axis=0))

    @cached_property
    def _corrections(self) -> Corrections | None:
        sums = [form.integrals() for form in self._forms]
        return Corrections(self._d.problem, sums) if may_be_singular(self._d.problem) else None

    def _assembled(self) -> np.ndarray:
        local = [fem.assemble_scalar(self._d.compiled(form)) for form in self._forms]
        return self._d.space.mesh.comm.allreduce(np.array(local))
