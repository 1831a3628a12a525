"""The equations, methods and measures that a study can name: the built-in ones and a user's."""

import ast
import importlib.util
import inspect
import os
import pkgutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from dgstudy.declarations.declared import Declared
from dgstudy.errors import StudyError, suggest
from dgstudy.fenicsx.faults import FAULTS, describe_exception
from dgstudy.measures import norms
from dgstudy.measures.interface import Measure
from dgstudy.methods.interface import WITH_A_FLUX, Method
from dgstudy.problems.interface import Equation
from dgstudy.results import format1
from dgstudy.study.tables.values import folded

type Source = Declared[object] | str | os.PathLike[str]


@dataclass(frozen=True)
class Catalogue:
    own: tuple[Declared[object], ...]

    def __post_init__(self) -> None:
        for index, mine in enumerate(self.own):
            for other in self.own[:index]:
                if _clash(mine, other):
                    raise StudyError(f'two {mine.noun}s are called "{mine.name}". Rename one.')
            reserved = (*format1.METHODS, *format1.EQUATIONS, *map(str, vars(norms)))
            if any(_clash(mine, other) and other.name in reserved for other in _built_in()):
                raise StudyError(f'two {mine.noun}s are called "{mine.name}". Rename yours.')
        for method in self.all(Method):
            for name in set(method.equations) - {*self.equations, WITH_A_FLUX}:
                raise StudyError(
                    f'{method.label}: "{name}" is not an equation. {suggest(name, self.equations)}'
                )

    def all[T](self, kind: type[T]) -> list[T]:
        """The built-in ones first, so that a user's wins where names are the same."""
        return [item for item in (*_built_in(), *self.own) if isinstance(item, kind)]

    @property
    def equations(self) -> dict[str, Equation]:
        return {equation.name: equation for equation in self.all(Equation)}

    @property
    def measures(self) -> list[Measure]:
        return self.all(Measure)

    def methods(self, equation: Equation) -> dict[str, Method]:
        usable = (m for m in self.all(Method) if solves(m, equation))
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


def solves(method: Method, equation: Equation) -> bool:
    if WITH_A_FLUX in method.equations and not (equation.built_in or equation.multipliers):
        return True
    named = equation.name in method.equations or equation.extends in method.equations
    return named and (equation.built_in or not method.built_in)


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
            'as in @dgstudy.method("elliptic").'
        )
    return found


def source_files(declared: Declared[object]) -> dict[str, bytes]:
    """The function's file and the modules beside it that it imports; none if typed at a prompt."""
    files: dict[str, bytes] = {}
    code = getattr(inspect.unwrap(declared.function), "__code__", None)
    paths = [Path(code.co_filename)] if code else []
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
