"""The equations, methods and measures that a study can name: the built-in ones and a user's."""

import ast
import importlib.util
import os
import pkgutil
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, cast

from dgstudy.declarations.copies import same_code
from dgstudy.declarations.declared import Declared
from dgstudy.errors import StudyError, suggest
from dgstudy.fenicsx.faults import FAULTS, describe_exception
from dgstudy.measures import norms
from dgstudy.measures.interface import Measure
from dgstudy.methods.interface import WITH_A_FLUX, Method
from dgstudy.problems.interface import LAW, Equation
from dgstudy.results import format1
from dgstudy.solvers.time.interface import OwnScheme
from dgstudy.solvers.time.schemes import SCHEMES, Scheme
from dgstudy.study.tables.values import folded

type Source = Declared[object] | str | os.PathLike[str]


@dataclass(frozen=True)
class Catalogue:
    """The package's declarations, with those that a user has loaded."""

    own: tuple[Declared[object], ...]

    def __post_init__(self) -> None:
        for index, mine in enumerate(self.own):
            for other in self.own[:index]:
                if _clash(mine, other):
                    raise StudyError(f'two {mine.noun}s are called "{mine.name}". Rename one.')
            reserved = (*format1.METHODS, *format1.EQUATIONS, *map(str, vars(norms)))
            for other in _built_in():
                if (
                    other.name in reserved
                    and _clash(mine, other)
                    and original_of(mine) is not other
                ):
                    raise StudyError(f'two {mine.noun}s are called "{mine.name}". Rename yours.')
        for own in self.all(OwnScheme):
            if folded(own.name) in map(folded, format1.SCHEMES):
                raise StudyError(f'two schemes are called "{own.name}". Rename yours.')
        for method in self.all(Method):
            for name in set(method.equations) - {*self.equations, WITH_A_FLUX}:
                raise StudyError(
                    f'{method.label}: "{name}" is not an equation. {suggest(name, self.equations)}'
                )

    def all[T](self, kind: type[T]) -> list[T]:
        """The built-in ones first, so that a user's wins where names are the same."""
        return [item for item in (*_built_in(), *self.own) if isinstance(item, kind)]

    def declared_by_user(self, used: Iterable[Declared[object]]) -> list[Declared[object]]:
        """Those among them whose code a results folder has to keep."""
        return [declared for declared in used if not declared.built_in]

    @property
    def equations(self) -> dict[str, Equation]:
        return {equation.name: equation for equation in self.all(Equation)}

    @property
    def measures(self) -> list[Measure]:
        return self.all(Measure)

    @property
    def schemes(self) -> dict[str, Scheme]:
        every = [*SCHEMES.values(), *(own() for own in self.all(OwnScheme))]
        return {s.name: s for s in {folded(s.name): s for s in every}.values()}

    def like(self, example: Declared[object]) -> dict[str, Declared[object]]:
        """All of its kind, such as the numerical fluxes, by name."""
        return {item.name: item for item in self.all(type(example))}

    def methods(self, equation: Equation) -> dict[str, Method]:
        """Those that solve the equation, by name."""
        usable = _solving(self.all(Method), equation)
        ranked = sorted(
            usable,
            key=lambda m: (
                not m.built_in,
                equation.extends not in m.equations or equation.name in m.equations,
            ),
        )
        found = {folded(m.name): m for m in ranked}
        listed = sorted(found.values(), key=lambda m: m.name not in format1.METHODS)
        return {method.name: method for method in listed}


def catalogue_of(declared: Iterable[Declared[object]]) -> Catalogue:
    return Catalogue(tuple(dict.fromkeys(item for item in declared if not item.built_in)))


@lru_cache(maxsize=256)
def original_of[T: Declared[Any]](declared: T) -> T | None:
    """The one in the package that has the same code, if any. That is what the tests have checked.

    A faithful copy has an original under whatever name. After an edit it has none.
    """
    if declared in _built_in():
        return declared
    same = [item for item in _built_in() if same_code(item, declared)]
    fixed = getattr(declared, "fixed", None)
    same.sort(key=lambda item: getattr(item, "fixed", None) != fixed)
    return cast(T, same[0]) if same else None


def known_consistent(method: Method, equation: Equation) -> bool:
    """Whether both are code that the tests have checked together, so that no audit is needed."""
    original, solved = original_of(method), original_of(equation)
    return bool(original and solved and _solving([original], solved))


def reference_method(names: Collection[str], equation: Equation) -> Method | None:
    """The package's method for the equation that has one of these names."""
    methods = (item for item in _built_in() if isinstance(item, Method) and item.name in names)
    return next(iter(_solving(methods, equation)), None)


def _solving(methods: Iterable[Method], equation: Equation) -> list[Method]:
    """Those that solve the equation. One for its original is declared for a renamed copy too."""
    original, found = original_of(equation), []
    for method in methods:
        if original and original.name != equation.name and original.name in method.equations:
            method = _also_for(method, equation.name)
        named = equation.name in method.equations or equation.extends in method.equations
        general = WITH_A_FLUX in method.equations and not (original or equation.multipliers)
        if equation.extends == LAW:
            general = LAW in method.equations
        # The package's methods are not meant for another equation that has taken the name.
        if general or (named and (original or not method.built_in)):
            found.append(method)
    return found


@lru_cache(maxsize=256)
def _also_for(method: Method, equation: str) -> Method:
    return replace(method, equations=(*method.equations, equation))


def _clash(one: Declared[object], other: Declared[object]) -> bool:
    if type(one) is not type(other) or folded(one.name) != folded(other.name):
        return False
    return not isinstance(one, Method) or bool({*one.equations} & {*getattr(other, "equations")})  # noqa: B009


@cache
def _built_in() -> tuple[Declared[object], ...]:
    modules = [norms]
    for package in map(importlib.import_module, ("dgstudy.equations", "dgstudy.methods")):
        found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        names = sorted((module.name for module in found), key=lambda name: name.split(".")[-1])
        modules += map(importlib.import_module, names)
    members = (member for module in modules for member in vars(module).values())
    return tuple(dict.fromkeys(member for member in members if isinstance(member, Declared)))


def load(sources: Source | Iterable[Source]) -> Iterator[Declared[object]]:
    """Each one, with a path replaced by all that its Python file declares."""
    several = isinstance(sources, Iterable) and not isinstance(sources, str)
    for source in sources if several else [sources]:  # type: ignore[union-attr]
        if not isinstance(source, Declared | str | os.PathLike):
            raise StudyError('methods: decorate your function, as in @dgstudy.method("elliptic").')
        yield from [source] if isinstance(source, Declared) else _run_file(Path(source))


def _run_file(path: Path) -> Sequence[Declared[object]]:
    spec = importlib.util.spec_from_file_location(f"user_methods_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise StudyError(f"{path}: there is no such Python file. Check the path after --methods.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.resolve().parent))  # for the modules beside it
    try:
        # From the source: cached bytecode misses an edit within the same second.
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    except (*FAULTS, SystemExit) as error:
        raise StudyError(f"{path}: cannot be loaded: {describe_exception(error)}") from error
    found = [m for m in vars(module).values() if isinstance(m, Declared) and not m.built_in]
    if not found:
        raise StudyError(
            f"{path}: declares no method, equation or measure. Put its decorator above yours, "
            'as in @dgstudy.method("elliptic"). Assign a scheme to a variable.'
        )
    return found


def source_files(declared: Declared[object]) -> dict[str, bytes]:
    """The function's file and the modules beside it that it imports; none if typed at a prompt."""
    files: dict[str, bytes] = {}
    paths = [Path(declared.file)] if declared.file else []
    for path in paths:
        if path.name not in files:
            with suppress(OSError, SyntaxError, ValueError):
                files[path.name] = path.read_bytes()
                for node in ast.walk(ast.parse(files[path.name])):
                    if isinstance(node, ast.Import):
                        paths += [path.with_name(f"{alias.name}.py") for alias in node.names]
                    elif isinstance(node, ast.ImportFrom):
                        paths.append(path.with_name(f"{node.module}.py"))
    return files
