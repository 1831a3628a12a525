"""Finding methods: every one in this folder, and those in a user's file."""

import ast
import importlib.util
import inspect
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

from dgstudy.errors import StudyError, suggest
from dgstudy.fenicsx.faults import FAULTS, describe_exception
from dgstudy.methods.interface import Method
from dgstudy.problems.catalogue import equations, members

type Source = Method | str | os.PathLike[str]


@cache
def built_in_methods() -> tuple[Method, ...]:
    return tuple(dict.fromkeys(m for m in members("dgstudy.methods") if isinstance(m, Method)))


def load_methods(sources: Source | Iterable[Source]) -> list[Method]:
    """The methods, with each path replaced by those that its Python file declares."""
    methods: list[Method] = []
    for source in (
        sources if isinstance(sources, Iterable) and not isinstance(sources, str) else [sources]
    ):
        if not isinstance(source, Method | str | os.PathLike):
            raise StudyError('methods: decorate your function, as in @dgstudy.method("elliptic").')
        methods += [source] if isinstance(source, Method) else _run_file(Path(source))
    for method in methods:
        for name in set(method.equations) - set(equations()):
            raise StudyError(
                f'{method.name}: "{name}" is not an equation. {suggest(name, equations())}'
            )
    return methods


def _run_file(path: Path) -> list[Method]:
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
    found = [m for m in vars(module).values() if isinstance(m, Method) and not m.built_in]
    if not found:
        raise StudyError(
            f'{path}: declares no method. Put @dgstudy.method("elliptic") above yours.'
        )
    return found


def source_files(method: Method) -> dict[str, bytes]:
    """The method's file and the modules beside it that it imports; none if typed at a prompt."""
    files: dict[str, bytes] = {}
    code = getattr(inspect.unwrap(method.function), "__code__", None)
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
