"""What a script hands to DOLFINx, which keeps only compiled forms."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

_PROBLEMS = ("LinearProblem", "NonlinearProblem", "NewtonSolverNonlinearProblem")


@dataclass(frozen=True, eq=False)
class InterceptedSolve:
    """The arguments of a LinearProblem, or of a NonlinearProblem, which has no L."""

    a: Any
    L: Any
    bcs: list[fem.DirichletBC]
    unknown: Any
    place: tuple[str, int]


class Interception:
    def __init__(self) -> None:
        self.problems: list[InterceptedSolve] = []
        # By the id of what was made from a form, which each entry keeps alive.
        self._compiled: dict[int, tuple[object, ufl.Form]] = {}
        self._split: dict[int, tuple[object, str, ufl.Form]] = {}
        self._interpolated: dict[int, tuple[fem.Function, Any]] = {}

    @contextmanager
    def watching(self) -> Iterator[None]:
        with ExitStack() as undo:

            def watch(owner: Any, name: str, note: Callable[..., None]) -> None:
                original = getattr(owner, name)

                @wraps(original)
                def watched(*arguments: Any, **keywords: Any) -> Any:
                    result = original(*arguments, **keywords)
                    given = inspect.signature(original).bind(*arguments, **keywords).arguments
                    note(name, given, result)
                    return result

                setattr(owner, name, watched)
                undo.callback(setattr, owner, name, original)

            for module in (fem, fem.forms):
                watch(module, "form", self._note_compiled)
            for name in ("lhs", "rhs", "system", "extract_blocks"):
                watch(ufl, name, self._note_split)
            for name in filter(lambda name: hasattr(petsc, name), _PROBLEMS):
                watch(getattr(petsc, name), "__init__", self._note_problem)
            watch(fem.Function, "interpolate", self._note_interpolated)
            yield

    def _note_compiled(self, _: str, given: dict[str, Any], result: Any) -> None:
        def pair(form: Any, compiled: Any) -> None:
            if isinstance(compiled, list | tuple):
                for entries in zip(form, compiled, strict=True):
                    pair(*entries)
            elif compiled is not form:
                self._compiled[id(compiled)] = compiled, form

        pair(next(iter(given.values())), result)

    def _note_split(self, name: str, given: dict[str, Any], result: Any) -> None:
        form = next(iter(given.values()))
        if name == "extract_blocks" and len(given) > 1:  # of a single block
            return
        made = zip(("lhs", "rhs"), result, strict=True) if name == "system" else [(name, result)]
        for how, part in made:
            for key in [part, *(form for form in _forms_in(part))][:2]:
                self._split[id(key)] = key, how, form

    def _note_problem(self, _: str, given: dict[str, Any], __: None) -> None:
        caller, linear = sys._getframe(2), "a" in given
        a, L = self.written(given["a" if linear else "F"]), self.written(given.get("L"))
        place = caller.f_code.co_filename, caller.f_lineno
        unknown = None if linear else given["u"]
        self.problems.append(InterceptedSolve(a, L, list(given.get("bcs") or ()), unknown, place))

    def _note_interpolated(self, _: str, given: dict[str, Any], __: None) -> None:
        function, source, *_others = given.values()
        self._interpolated[id(function)] = function, source

    def formula(self, value: Any) -> Any:
        """What a Function was interpolated from, if it still has those values; else the value."""
        if isinstance(value, list | tuple):
            return [self.formula(entry) for entry in value]
        _, source = self._interpolated.get(id(value), (None, None))
        if source is None or isinstance(source, fem.Function):
            return value
        again = fem.Function(value.function_space)
        again.interpolate(source)
        same = np.allclose(again.x.array, value.x.array, rtol=1e-13, atol=0)
        if value.function_space.mesh.comm.allreduce(not same):
            return value
        return source.ufl_expression if isinstance(source, fem.Expression) else source

    def written(self, forms: Any) -> Any:
        """With the UFL form in place of each compiled one."""
        if isinstance(forms, list | tuple):
            return [self.written(form) for form in forms]
        return self._compiled.get(id(forms), (None, forms))[1]

    def solving(self, a: Any) -> InterceptedSolve | None:
        """The last problem that was made with this form."""
        own = [*map(id, _forms_in(a))]
        same = (p for p in self.problems[::-1] if own == [*map(id, _forms_in(self._whole(p.a)))])
        exact = (p for p in self.problems[::-1] if own == [*map(id, _forms_in(p.a))])
        return next(exact, None) or next(same, None)

    def _origin(self, forms: Any) -> tuple[str, Any]:
        first = next(_forms_in(forms), None)
        return self._split.get(id(first), (None, "", forms))[1:]

    def _whole(self, forms: Any) -> Any:
        how, origin = self._origin(forms)
        return origin if how == "extract_blocks" else forms

    def unsplit(self, a: Any, L: Any) -> tuple[Any, Any]:
        """The forms as the user wrote them, before UFL rearranged them into sides or blocks."""
        a, L = self._whole(a), self._whole(L)
        if isinstance(a, ufl.Form) and isinstance(L, ufl.Form):
            (left, first), (right, second) = self._origin(a), self._origin(L)
            if (left, right) == ("lhs", "rhs") and first is second:
                return first, None
        return a, L


def _forms_in(forms: Any) -> Iterator[ufl.Form]:
    if isinstance(forms, list | tuple):
        for inner in forms:
            yield from _forms_in(inner)
    elif isinstance(forms, ufl.Form):
        yield forms
