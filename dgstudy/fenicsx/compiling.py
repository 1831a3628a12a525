"""Form compilation that survives a kill, and that many processes can ask for at once.

FFCx locks its cache with a file that a killed compile leaves behind, and gives up after ten
seconds on a form that another process is compiling. Here each form is compiled in a private
folder, which is renamed into the cache once it is complete. A purge or a power cut can damage it
afterwards, and loading half a library kills the process, so each folder holds its own checksum.

A process waits for a form that another is compiling, but only while that one lives, and for a
limited time. Nothing depends on the wait: without it both compile.
"""

import ast
import ctypes
import fcntl
import hashlib
import os
import shutil
import sysconfig
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

import basix
import cffi
import ffcx
import ufl
from dolfinx import default_scalar_type, fem, jit

from dgstudy.errors import CaseError
from dgstudy.fenicsx import bessel
from dgstudy.fenicsx.faults import FAULTS, describe_exception
from dgstudy.fenicsx.release import if_taken

# By default FFCx rounds basis values within 1e-6 of 0 or ±1, which spoils high degrees.
_FFCX = {"scalar_type": default_scalar_type, "table_rtol": 1e-14, "table_atol": 1e-14}
_LEVEL = os.environ.get("_DGSTUDY_FORM_OPTIMISATION", "-O2")  # the quick tests compile sooner
# These follow the user's CC and CFLAGS, and take back whatever in them changes the arithmetic.
IEEE_FLAGS = ["-fno-fast-math", "-fno-single-precision-constant", "-ffp-contract=off"]
_FLAGS = {"cffi_extra_compile_args": [_LEVEL, "-g0", *IEEE_FLAGS, "-fno-math-errno"]}
# The compiler runs in the form's folder, so no path of this installation enters the cache's key.
_FLAGS["cffi_extra_compile_args"] += ["-include", bessel.HEADER.name]
_ENVIRONMENT = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")  # that the build reads
_SEAL = "checksum"
_ABANDONED_AFTER = 86400.0
_PATIENCE = 180.0  # seconds, with a process that compiles slowly or has been suspended

seconds_spent = 0.0  # in compiling, by this process


def compile_form(form: ufl.Form) -> fem.Form:
    """The DOLFINx form. Collective over the communicator of the form's mesh."""
    comm = form.ufl_domain().ufl_cargo().comm
    precompile([form], comm)
    options = _FLAGS | {"cache_dir": _folder(form)}
    # Each rank loads it at once. DOLFINx 0.10 has the others wait for the first.
    alone = if_taken(fem.form, jit_comm=MPI.COMM_SELF)
    with _same_arithmetic():
        return fem.form(form, form_compiler_options=dict(_FFCX), jit_options=options, **alone)


@contextmanager
def _same_arithmetic() -> Iterator[None]:
    """Loading a library that was linked with -Ofast can make the process flush tiny numbers to
    zero. This puts the floating-point environment back."""
    libm, state = ctypes.CDLL(None), ctypes.create_string_buffer(256)
    libm.fegetenv(state)
    try:
        yield
    finally:
        libm.fesetenv(state)


def precompile(forms: list[ufl.Form], comm: MPI.Comm) -> None:
    """Put the forms in the cache, each compiled by a different rank. Collective."""
    missing = [form for form in forms if not _intact(_folder(form))]
    if not comm.allreduce(len(missing)):
        return
    global seconds_spent
    start = time.perf_counter()
    # The first pass leaves out what other teams are at. Nodes may have caches of their own.
    for share, waits in (missing[comm.rank :: comm.size], False), (missing, True):
        failure = None
        try:
            for form in share:
                _compile(form, waits)
        except OSError as error:
            failure = (
                f"the form cache cannot be written ({error}). Free some space, or set "
                "XDG_CACHE_HOME to a folder that you can write to"
            )
        except FAULTS as error:
            failure = f"a form does not compile: {describe_exception(error)}"
        for cause in comm.allgather(failure):
            if cause:
                raise CaseError(cause)
    seconds_spent += time.perf_counter() - start


def library(source: str) -> ctypes.CDLL:
    """C code of our own, compiled into the same cache. Not collective."""

    def make(scratch: str) -> None:
        builder = cffi.FFI()
        builder.set_source("kernels", source, extra_compile_args=["-O3", "-g0", *IEEE_FLAGS])
        builder.compile(scratch)

    return built_library(source, make)


@_same_arithmetic()
def built_library(identity: str, make: Callable[[str], object]) -> ctypes.CDLL:
    """The library that `make` has put in the folder that it is given, now or earlier."""
    global seconds_spent
    start, folder = time.perf_counter(), _place(identity)
    _build(folder, make)
    seconds_spent += time.perf_counter() - start
    return ctypes.CDLL(str(next(folder / name for name in _sealed(folder) if name.endswith(".so"))))


def _compile(form: ufl.Form, waits: bool) -> None:
    def make(scratch: str) -> None:
        shutil.copyfile(bessel.HEADER, Path(scratch, bessel.HEADER.name))
        with bessel.bessel_calls(), _same_arithmetic():
            jit.ffcx_jit(MPI.COMM_SELF, form, dict(_FFCX), _FLAGS | {"cache_dir": scratch})

    _build(_folder(form), make, waits)


def _build(folder: Path, make: Callable[[str], object], waits: bool = True) -> None:
    if _intact(folder):
        return
    folder.parent.mkdir(parents=True, exist_ok=True)
    with _turn(folder, _PATIENCE * waits) as ours:
        if (ours or waits) and not _intact(folder):
            _install(folder, make)


@contextmanager
def _turn(folder: Path, patience: float) -> Iterator[bool]:
    """Whether no other process is building it. The system ends a turn when its process dies."""
    start, sign = time.monotonic(), folder.with_suffix(".busy")
    with ExitStack() as exits:
        ours = True
        with suppress(OSError):  # some cluster file systems have no locks
            file = exits.enter_context(open(sign, "ab"))
            while not (ours := _flock(file.fileno())):
                waited = time.monotonic() - start
                if waited >= patience or not sign.exists():
                    break
                time.sleep(min(0.01 + waited / 20, 1))
        try:
            yield ours
        finally:
            if ours:
                with suppress(OSError):
                    sign.unlink()


def _flock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _install(folder: Path, make: Callable[[str], object]) -> None:
    _remove_abandoned(folder.parent)
    scratch = str(folder.with_name(f"partial-{uuid.uuid4().hex}"))
    os.mkdir(scratch)  # unlike mkdtemp, with the permissions that the umask allows
    try:
        make(scratch)
        # FFCx needs only the names of these, and at high degree they are large.
        for file in [*Path(scratch).glob("*.c"), *Path(scratch).rglob("*.o")]:
            file.write_bytes(b"")
        Path(scratch, _SEAL).write_text(repr([*_checksums(_needed(Path(scratch))).items()]))
        try:
            os.rename(scratch, folder)
        except OSError:
            if not folder.is_dir():
                raise
            if not _intact(folder):  # mended file by file, as other processes may be reading it
                for file in [*_needed(Path(scratch)), Path(scratch, _SEAL)]:
                    os.replace(file, folder / file.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _intact(folder: Path) -> bool:
    try:
        sealed = _sealed(folder)
        return bool(sealed) and sealed == _checksums([folder / name for name in sealed])
    except (OSError, ValueError, SyntaxError, TypeError):
        return False


def _sealed(folder: Path) -> dict[str, int]:
    return dict(ast.literal_eval((folder / _SEAL).read_text()))


def _checksums(files: list[Path]) -> dict[str, int]:
    return {file.name: zlib.crc32(file.read_bytes()) for file in files}


def _needed(folder: Path) -> list[Path]:
    """The library, and the two files by which FFCx knows that it is there."""
    return sorted(file for file in folder.iterdir() if file.suffix in (".so", ".c", ".cached"))


def _folder(form: ufl.Form) -> Path:
    return _place(form.signature())


def _place(content: str) -> Path:
    root, toolchain = _cache()
    return root / hashlib.sha256((content + toolchain).encode()).hexdigest()[:32]


@cache
def _cache() -> tuple[Path, str]:
    """The cache's folder, and all that a compiled form depends on besides the form."""
    options = jit.get_options(_FLAGS)
    root = options.pop("cache_dir") / "dgstudy"
    versions = [ffcx.__version__, ufl.__version__, basix.__version__]
    python = sysconfig.get_config_vars("SOABI", "CFLAGS")
    build = [bessel.HEADER.read_bytes(), *(os.environ.get(name, "") for name in _ENVIRONMENT)]
    return root, repr([versions, python, build, options, ffcx.get_options(dict(_FFCX))])


@cache
def _remove_abandoned(root: Path) -> None:
    for scratch in root.glob("partial-*"):
        with suppress(OSError):
            if time.time() - scratch.stat().st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(scratch)
