"""Forms in blocks: as nested lists, or with the arguments of a `ufl.MixedFunctionSpace`."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from dgstudy.errors import StudyError
from dgstudy.fenicsx.types import Form

# A form with its row and its column, which are None where its place in a list does not give them.
type BlockEntry = tuple[int | None, int | None, Form]


def is_form(value: Any) -> bool:
    """Whether it is a form, or has one among its blocks."""
    if isinstance(value, list | tuple):
        return any(map(is_form, value))
    return isinstance(value, ufl.Form | ufl.form.FormSum | fem.Form)


def flattened(forms: Any, name: str) -> list[BlockEntry]:
    """Without the blocks that are None or zero."""

    def entries(value: Any, place: tuple[int, ...]) -> list[BlockEntry]:
        if isinstance(value, list | tuple) and len(place) < 2:
            return [e for i, inner in enumerate(value) for e in entries(inner, (*place, i))]
        if isinstance(value, fem.Form):
            raise StudyError(
                f"{name} is compiled. Give the UFL form that fem.form was called with."
            )
        if isinstance(value, ufl.form.FormSum):
            pairs = zip(value.weights(), value.components(), strict=True)
            return [(i, j, w * form) for w, part in pairs for i, j, form in entries(part, place)]
        if isinstance(value, ufl.Form):
            row, column, *_ = *place, None, None
            return [(row, column, value)] * (not value.empty())
        if (
            value is None
            or isinstance(value, ufl.ZeroBaseForm)
            or (type(value) is int and not value)
        ):
            return []
        raise StudyError(
            f"{name} holds a {type(value).__name__}. Give a UFL form, or a list of them in blocks."
        )

    return entries(forms, ())


def arguments_of(form: Form) -> list[ufl.Argument]:
    """UFL's own list refuses a sum of linear and bilinear terms in several spaces."""
    terminals = (t for i in form.integrals() for t in traverse_unique_terminals(i.integrand()))
    return list(dict.fromkeys(t for t in terminals if isinstance(t, ufl.Argument)))


def spaces_in(entries: Sequence[BlockEntry], name: str) -> list[fem.FunctionSpace]:
    """The space of each block, which its trial and its test functions must share."""
    spaces: dict[int, fem.FunctionSpace] = {}
    for *place, form in entries:
        for argument in arguments_of(form):
            block = place[argument.number()]
            block = argument.part() or 0 if block is None else block
            space = argument.ufl_function_space()
            if spaces.setdefault(block, space) != space:
                raise StudyError(
                    f"{name}: the trial and test functions are from different spaces. "
                    "Take them all from one function space, or from one for each block."
                )
    if not spaces or len(spaces) <= max(spaces):
        raise StudyError(f"{name}: a block has no test function. Give a form for each row.")
    return [spaces[block] for block in sorted(spaces)]
