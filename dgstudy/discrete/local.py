"""Small problems that are solved on each true cell, after the global one."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from dolfinx import fem, la

from dgstudy.discrete.spaces.subspace import Subspace, subspace_of
from dgstudy.errors import CaseError
from dgstudy.fenicsx.blocks import cell_matrices
from dgstudy.fenicsx.inverses import inverted
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.methods.layout import Layout

type Blocks = list[np.ndarray]  # a matrix for each true cell, in the groups of `Subspace.blocks`


@dataclass(frozen=True, eq=False)
class LocalProblem:
    name: str
    label: str  # for messages
    layout: Layout
    a: Form
    L: Form  # in terms of the global solution
    function: fem.Function
    _inverses: dict[bytes, Blocks] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        inside = self.layout.element.num_entity_dofs[-1][0] == self.layout.element.dim
        coupled = any(i.integral_type() == "interior_facet" for i in self.a.integrals())
        if coupled or not inside:
            raise CaseError(
                f"{self.label} couples cells. Take discontinuous spaces from "
                "s.local, and no interior facets on the left side"
            )
        if self.function.ufl_element() != self.layout.element:
            raise CaseError(
                f"{self.label} makes its own space, which has one degree. Take it from s.local"
            )

    @property
    def field(self) -> Expr:
        return self.layout.split(self.function)[0]

    @cached_property
    def subspace(self) -> Subspace:
        return subspace_of(self.function.function_space)

    def inverses(self, compiled: Callable[[Form], fem.Form]) -> Blocks:
        """Of the left side on each cell, kept while that stays as it is. Collective."""
        data = [c.value for c in self.a.constants()] + [f.x.array for f in self.a.coefficients()]
        state = b"".join(np.asarray(values).tobytes() for values in data)
        comm = self.function.function_space.mesh.comm
        if comm.allreduce(state not in self._inverses):
            groups = self.subspace.on_cells(cell_matrices(compiled(self.a)))
            inverses = [found for found in map(_inverted, groups) if found is not None]
            if comm.allreduce(len(inverses) < len(groups)):
                raise CaseError(
                    f"{self.label} is singular on a cell. If it leaves a constant free, "
                    "fix the mean with a multiplier"
                )
            self._inverses.clear()
            self._inverses[state] = inverses
        return self._inverses[state]

    def solve(self, compiled: Callable[[Form], fem.Form], inverses: Blocks) -> None:
        """Bring `function` up to date. Collective."""
        load = fem.assemble_vector(compiled(self.L))
        load.scatter_reverse(la.InsertMode.add)
        self.apply(inverses, load.array, self.function)

    def apply(self, matrices: Blocks, load: np.ndarray, function: fem.Function) -> None:
        """Set a function of its space to the matrices times a linear form's vector. Collective."""
        x = self.subspace.tested(load)
        for rows, group in zip(self.subspace.blocks, matrices, strict=True):
            x[rows] = (group @ x[rows][..., None])[..., 0]
        values = self.subspace.expanded(x)
        function.x.array[: len(values)] = values
        function.x.scatter_forward()

    def solver(self, compiled: Callable[[Form], fem.Form]) -> Callable[[], None]:
        """What brings `function` up to date, while the left side stays as it is. Collective."""
        return partial(self.solve, compiled, self.inverses(compiled))


def _inverted(blocks: np.ndarray) -> np.ndarray | None:
    """None if one is singular to round-off, whatever the scale of its rows and columns."""
    ones = np.ones(blocks.shape[:2])
    inverses = inverted(blocks, np.arange(blocks.shape[1]), ones, ones)
    if isinstance(inverses, int):
        return None
    # The spectral radius of |A⁻¹||A| is the condition number in the best scaling.
    x, sizes, inverse_sizes = ones[..., None], np.abs(blocks), np.abs(inverses)
    for _ in range(4):
        x = inverse_sizes @ (sizes @ (x / x.max(axis=1, keepdims=True)))
    return inverses if (x < 1e13).all() else None
