"""Bilinear forms on one space or in blocks, as matrices over their free unknowns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dgstudy.errors import StudyError
from dgstudy.fenicsx.blocked import BlockEntry, arguments_of, flattened, spaces_in
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.fenicsx.ownership import Owner
from dgstudy.fenicsx.spaces import constrains
from dgstudy.measures.constants.unknowns import (
    admissible,
    assemble,
    free_unknowns,
    spaces_of,
)
from dgstudy.solvers.algebra import blocks

# A UFL form, which may have the arguments of a MixedFunctionSpace, or a list of rows of blocks.
# A list of forms stands for the diagonal.
type Bilinear = ufl.Form | Sequence[ufl.Form | Sequence[ufl.Form | None]]
# A Function, or in blocks a list with one for each.
type BlockMode = fem.Function | Sequence[fem.Function]


def blocks_of(form: Any, name: str) -> list[BlockEntry]:
    """Each with its row and its column."""
    if isinstance(form, ufl.Form) and len({v.part() for v in arguments_of(form)}) > 1:
        form = ufl.extract_blocks(form)
    entries = flattened(form, name) if isinstance(form, list | tuple | fem.Form) else [(0, 0, form)]
    for *_, block in entries:
        spaces_of(block, name)
    return [(i, i if j is None else j, block) for i, j, block in entries]


class BlockForms:
    """Forms on the same spaces, by name. `kernel` is orthonormal over the free unknowns."""

    def __init__(
        self,
        forms: dict[str, Any],
        bcs: Sequence[fem.DirichletBC],
        kernel: Sequence[BlockMode] = (),
    ) -> None:
        entries = {name: blocks_of(form, name) for name, form in forms.items()}
        spaces = spaces_in([e for own in entries.values() for e in own], " and ".join(forms))
        if not all(any(constrains(bc, space) for space in spaces) for bc in bcs):
            raise StudyError("bcs: a condition is on another space. Define it on the form's space.")
        self._unknowns = [free_unknowns(V, [b for b in bcs if constrains(b, V)]) for V in spaces]
        self._compiled = {
            name: [(i, j, compile_form(form)) for i, j, form in own]
            for name, own in entries.items()
        }
        self.comm, free = spaces[0].mesh.comm, np.concatenate([u.free for u in self._unknowns])
        self.size = int(free.sum())
        self.kernel = admissible(self.comm, [self._vector(mode, spaces) for mode in kernel], free)

    def _vector(self, mode: BlockMode, spaces: Sequence[fem.FunctionSpace]) -> np.ndarray:
        parts = [np.zeros(len(unknowns.free)) for unknowns in self._unknowns]
        for place, function in enumerate(mode if isinstance(mode, list | tuple) else [mode]):
            own = [i for i, space in enumerate(spaces) if space == function.function_space]
            if not own:
                raise StudyError("kernel: a function is from another space. Use the form's space.")
            block = place if place in own else own[0]
            parts[block] = self._unknowns[block].subspace.projected(function.x.array)
        return np.concatenate(parts)

    def matrix(self, keep: Owner, name: str, called: str = "") -> PETSc.Mat:
        unknowns = self._unknowns
        rows: list[list[Any]] = [[None for _ in unknowns] for _ in unknowns]
        for i, j, form in self._compiled[name]:
            assert i is not None and j is not None
            rows[i][j] = assemble(keep, form, called or name, unknowns[i], unknowns[j])
        if len(rows) == 1:
            return rows[0][0]
        for i, own in enumerate(unknowns):  # a row of empty blocks has no size otherwise
            if rows[i][i] is None:
                sizes = (int(own.free.sum()), None)
                rows[i][i] = keep(PETSc.Mat().createAIJ((sizes, sizes), nnz=0, comm=self.comm))
                rows[i][i].assemble()
        return blocks(keep, rows)
