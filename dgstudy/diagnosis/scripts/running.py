"""Running a script as Python would, and finding its forms afterwards."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem

from dgstudy.diagnosis.scripts.statement import Statement, statement_of
from dgstudy.diagnosis.terms.notation import Notation
from dgstudy.diagnosis.terms.splitting import holds
from dgstudy.errors import StudyError
from dgstudy.fenicsx import rendezvous
from dgstudy.fenicsx.blocked import arguments_of, flattened, spaces_in
from dgstudy.fenicsx.faults import FAULTS
from dgstudy.fenicsx.interception import InterceptedSolve, Interception
from dgstudy.fenicsx.origins import Origins
from dgstudy.fenicsx.spaces import constrains

_WAIT = 20.0  # seconds that a rank whose script has failed waits for the others to fail too


class Script:
    """A script that has run. Its variables are its globals, and those of its functions."""

    def __init__(self, path: Path, arguments: Sequence[str]) -> None:
        self._path, self._origins, self._seen = path, Origins(), Interception()
        module = ModuleType("__main__")
        with self._origins.recording(), self._seen.watching():
            _run(path, arguments, module)
        self._globals = vars(module)
        self._notation = Notation(self._origins, self._globals)
        self._variables = {**self._notation.variables, **self._globals}

    def value(self, text: str, flag: str, fits: Callable[[Any], bool]) -> Any:
        """That of a variable, or of an expression such as "u, p" or "case.exact"."""
        try:
            return eval(text, dict(self._variables))
        except FAULTS as error:
            cause = f"{text} cannot be evaluated ({error})"
            if isinstance(error, NameError):
                cause = f'there is no variable "{error.name}"'
            raise StudyError(f"{self._path}: {cause}. {self._candidates(flag, fits)}") from None

    def _candidates(self, flag: str, fits: Callable[[Any], bool]) -> str:
        names = [n for n, value in self._variables.items() if n[0] != "_" and fits(value)]
        return f"Candidates for {flag}: {', '.join(names) or 'none'}."

    def exact(self, text: str) -> Any:
        value = self.value(text, "--exact", self._may_be_exact)
        if value is None or self._rank(value):
            listed = self._candidates("--exact", self._may_be_exact)
            raise StudyError(f"{self._path}: {text} is no exact solution. {listed}")
        return self._seen.formula(value)

    def _may_be_exact(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return bool(value) and all(map(self._may_be_exact, value))
        if isinstance(value, ufl.classes.Expr):
            barred = ufl.Argument | ufl.FacetNormal | ufl.CellDiameter
            given = isinstance(value, ufl.SpatialCoordinate | ufl.Constant)
            return not (given or holds(value, lambda node: isinstance(node, barred)))
        return callable(value) and getattr(value, "__module__", "") == "__main__"

    def _rank(self, value: Any) -> int:
        """2 for bilinear forms, 1 for linear ones, and 0 for anything else."""
        with suppress(StudyError):
            forms = flattened(self._seen.written(value), "")
            return max((v.number() + 1 for *_, f in forms for v in arguments_of(f)), default=0)
        return 0

    def statement(self, names: Mapping[str, str | None]) -> Statement:
        """`names` has what the flags --a, --L, --F, --bcs and --unknown say."""
        fits: dict[str, Callable[[Any], bool]] = {
            "a": lambda value: self._rank(value) == 2,
            "L": lambda value: self._rank(value) == 1,
            "F": lambda value: self._rank(value) > 0,
            "bcs": lambda value: bool(_conditions(value)),
            "unknown": lambda value: isinstance(value, fem.Function),
        }
        given = {
            key: self.value(text, f"--{key}", fits[key]) for key, text in names.items() if text
        }
        for key in given.keys() & {"a", "L", "F"}:
            if not fits[key](given[key]):
                kind = {"a": "bilinear", "L": "linear", "F": "residual"}[key]
                raise StudyError(
                    f"{self._path}: {names[key]} is no {kind} form. "
                    + self._candidates(f"--{key}", fits[key])
                )
        a, L = self._forms(given, fits)
        a, L = self._seen.written(a), self._seen.written(L)
        solved = self._seen.solving(a)
        bcs = given.get("bcs", solved.bcs if solved else self._conditions_for(a))
        unknown = given.get("unknown", solved.unknown if solved else None)
        try:
            return statement_of(*self._seen.unsplit(a, L), bcs, unknown, self._notation)
        except StudyError as error:
            raise StudyError(f"{self._path}: {error}") from None

    def _forms(
        self, given: Mapping[str, Any], fits: Mapping[str, Callable[[Any], bool]]
    ) -> tuple[Any, Any]:
        if "F" in given:
            if given.keys() & {"a", "L"}:
                raise StudyError("--F is the whole residual. Give either it, or --a and --L.")
            return given["F"], None
        usual = {key: v for key in ("a", "L", "F") if fits[key](v := self._variables.get(key))}
        found = usual | {**given}
        nonlinear = [p for p in self._seen.problems if p.L is None]
        if "a" in found and "L" in found and (given.keys() & {"a", "L"} or not nonlinear):
            return found["a"], found["L"]
        if "a" in given and (solved := self._seen.solving(self._seen.written(given["a"]))):
            return solved.a, solved.L
        if not given.keys() & {"a", "L"}:
            if "F" in found:
                return found["F"], None
            if len(kinds := _distinct(nonlinear or self._seen.problems)) == 1:
                return kinds[0].a, kinds[0].L
        missing = [key for key in ("a", "L") if key not in found] or ["a", "L"]
        raise StudyError(
            f"{self._path}: there is no form {' or '.join(missing)}. Name the forms with --a and "
            "--L, or a nonlinear residual with --F. "
            + " ".join(self._candidates(f"--{key}", fits[key]) for key in missing)
        )

    def _conditions_for(self, a: Any) -> list[fem.DirichletBC]:
        if isinstance(listed := self._variables.get("bcs"), list | tuple):
            return list(listed)
        spaces = spaces_in(flattened(a, "a"), "a")
        found = {id(bc): bc for value in self._variables.values() for bc in _conditions(value)}
        return [bc for bc in found.values() if any(constrains(bc, space) for space in spaces)]


def _distinct(problems: Sequence[InterceptedSolve]) -> list[InterceptedSolve]:
    """The last problem of each line that makes one, as a loop over meshes makes many."""
    return list({problem.place: problem for problem in problems}.values())


def _conditions(value: Any) -> list[fem.DirichletBC]:
    entries = value if isinstance(value, list | tuple) else [value]
    return [entry for entry in entries if isinstance(entry, fem.DirichletBC)]


def _run(path: Path, arguments: Sequence[str], module: ModuleType) -> None:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise StudyError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    module.__file__ = os.path.abspath(path)
    failure = ""
    with ExitStack() as undo:
        undo.callback(setattr, sys, "argv", sys.argv)
        undo.callback(sys.modules.__setitem__, "__main__", sys.modules["__main__"])
        undo.callback(sys.path.remove, folder := str(path.resolve().parent))
        sys.argv, sys.modules["__main__"] = [str(path), *arguments], module
        sys.path.insert(0, folder)
        channel = MPI.COMM_WORLD.Dup()
        try:
            exec(compile(source, module.__file__, "exec", dont_inherit=True), vars(module))
        except SystemExit as stop:
            failure = f"it exits with {stop.code!r}" if stop.code else ""
        except FAULTS as error:
            frames = error.__traceback__ and error.__traceback__.tb_next
            failure = (
                "\n" + "".join(traceback.format_exception(type(error), error, frames)).rstrip()
            )
    sys.stdout.flush()
    message = f"{path}: the script fails, so nothing is audited: "
    patience = time.monotonic() + _WAIT if failure else float("inf")
    if not rendezvous.wait(channel.Ibarrier(), patience):
        rendezvous.abort(MPI.COMM_WORLD, StudyError(message + failure))
    failures = channel.allgather(failure)
    channel.Free()
    if any(failures):
        raise StudyError(message + next(filter(None, failures)))
