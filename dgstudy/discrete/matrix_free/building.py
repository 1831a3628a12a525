"""Building the kernels for one reference cell, and for the processor that this rank runs on."""

import ctypes
import os
import shlex
import subprocess
import sysconfig
from functools import cache
from pathlib import Path

import numpy as np

from dgstudy.discrete.matrix_free.reference import NotCovered, Tables
from dgstudy.fenicsx.compiling import IEEE_FLAGS, built_library

_SOURCES = Path(__file__).parent / "kernels"
_FLAGS = ["-O3", *IEEE_FLAGS, "-ffp-contract=fast", "-fno-math-errno"]
# Products with a table's zeros may be dropped, but no sum is reordered.
_FLAGS_OF = {"penalty.c": ["-ffinite-math-only", "-fno-signed-zeros"]}


def kernels(tables: Tables) -> ctypes.CDLL:
    """Not collective."""
    header = "".join(definition(name, value) for name, value in tables.items())
    built = library("penalty.c", "reference.h", header)
    built.trace_constant.restype = ctypes.c_double
    return built


def library(source: str, header: str, content: str) -> ctypes.CDLL:
    """One of the C files, with the header that it lacks. Not collective."""
    return _load(source, header, content, _compiler())


def definition(name: str, value: int | np.ndarray) -> str:
    if isinstance(value, int):
        return f"#define {name} {value}\n"
    kind = "double" if value.dtype.kind == "f" else "int"
    shape = "".join(f"[{size}]" for size in value.shape)
    entries = str(value.tolist()).replace("[", "{").replace("]", "}")
    return f"static const {kind} {name}{shape} = {entries};\n"


def _compiler() -> str:
    """The one that compiles forms."""
    return os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"


@cache
def _load(source: str, header: str, content: str, compiler: str) -> ctypes.CDLL:
    command, target = _toolchain(compiler)
    command = [*command, *_FLAGS_OF.get(source, ()), "-shared", "-fPIC"]

    def build(folder: str) -> None:
        Path(folder, header).write_text(content)
        _run([*command, "-I", folder, str(_SOURCES / source), "-lm", "-o", f"{folder}/kernels.so"])

    sources = [file.read_bytes() for file in sorted(_SOURCES.glob("*.[ch]"))]
    try:
        return built_library(repr([command, target, source, content, sources]), build)
    except OSError as error:
        raise NotCovered(f"the kernels cannot be built: {error}") from None


@cache
def _toolchain(compiler: str) -> tuple[list[str], list[str]]:
    """The command, and the macros that it defines.

    These name the compiler's version and every instruction set that it will use, so a library in a
    shared home folder is loaded only by processors that can run it.
    """
    for native in ["-march=native"], ["-mcpu=native"], []:
        command = [*shlex.split(compiler), *_FLAGS, *native]
        try:
            return command, sorted(_run([*command, "-dM", "-E", "-x", "c", os.devnull]).split("\n"))
        except OSError as error:
            failure = error
    raise NotCovered(f"the kernels cannot be built: {failure}")


def _run(command: list[str]) -> str:
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        lines = [line for line in done.stderr.splitlines() if "error" in line]
        raise OSError(f"{Path(command[0]).name} failed" + "".join(f": {x}" for x in lines[:1]))
    return done.stdout
