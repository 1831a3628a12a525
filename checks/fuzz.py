"""Fuzz the mesh readers, the study file and the formula parser, starting from our own samples.

    python checks/fuzz.py [--seconds 240] [TARGET ...]
    python checks/fuzz.py --replay FILE TARGET

Any outcome but a result or a StudyError is a fault: another exception, a warning, printed text, an
input that takes many seconds, or a crash. Its input is kept, and the exit status is 1.
"""

import argparse
import contextlib
import io
import random
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
import traceback
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MESHES = ROOT / "tests" / "meshes"
ENDINGS = ("msh", "xdmf", "h5", "vtu", "vtk", "inp", "mesh", "vol")
TARGETS = (*ENDINGS, "tags", "study", "formula")
STUDIES = sorted((ROOT / "dgstudy" / "examples").glob("*.toml"))
PARTITIONS = b"""
problem = { equation = "elliptic", source = 1 }
mesh = { cell = ["polygon", "hexahedron"], seed = 1, extra_degree = "where(x < 0.5, 2, 0)" }
sweep = { method = "sipg", n = [2, 4], agglomerate = [1, 3], space = "P" }
"""
NUMBERS = [b"0", b"1", b"2", b"3", b"7", b"-1", b"0.5", b"1e308", b"1e-320", b"nan", b"9" * 19]


def samples(target: str) -> Iterator[bytes]:
    if target == "study":
        yield from (path.read_bytes() for path in STUDIES)
        yield PARTITIONS
    elif target == "formula":
        for path in STUDIES:
            yield from (text.encode() for text in strings(tomllib.loads(path.read_text("utf-8"))))
        yield "where(0 < x <= 1 and not y > 0, √x², ufl.conditional(lt(x[1], π), 1, 2))".encode()
    else:
        yield from map(
            Path.read_bytes, MESHES.glob("*.xdmf" if target == "tags" else f"*.{target}")
        )


def strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from strings(item)


def attempt(target: str, data: bytes, folder: Path) -> None:
    """Give the input to dgstudy, in a folder that holds the files that it may name."""
    from dgstudy import Study
    from dgstudy.formulas.parser import parse
    from dgstudy.meshes.formats.files import read
    from dgstudy.meshes.partitions.refining import refine
    from dgstudy.study.tables.mesh_sources import accepted

    if target == "formula":
        values = {"x": 0.7, "y": -1.3, "z": 0.0, "t": 2.0, "nu": 0.25}
        parse(data.decode(errors="replace"), values, "problem.exact").value(values)
        return
    name = {"h5": "meshio.h5", "tags": "input.xdmf"}.get(target, f"input.{target}")
    (path := folder / name).write_bytes(data)
    if target == "study":
        Study.from_file(path)
    elif target == "tags":
        read(folder / "meshio.xdmf", path)
    else:
        grid = read(folder / "meshio.xdmf" if target == "h5" else path)
        grid = accepted(grid, name, ("", "cut", "join")[len(data) % 3])
        if grid.parents is not None:
            refine(grid)


def fuzz(target: str, seconds: int, folder: Path, findings: Path) -> None:
    """libFuzzer ends the process itself, so each target has one of its own."""
    import atheris

    with atheris.instrument_imports(include=["dgstudy"], enable_loader_override=False):
        from dgstudy import StudyError

        # Before the clock starts, so that imports count neither as time nor as warnings.
        for sample in samples(target):
            with contextlib.suppress(StudyError):
                attempt(target, sample, folder)

    def check(data: bytes) -> None:
        try:
            with (
                warnings.catch_warnings(action="error"),
                contextlib.redirect_stderr(io.StringIO()) as printed,
                contextlib.suppress(StudyError),
            ):
                attempt(target, data, folder)
            assert not printed.getvalue(), printed.getvalue()
        except Exception as error:  # one input for each place, and the search goes on
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if frame.filename.startswith(str(ROOT))][-1]
            name = f"{target}-{type(error).__name__}-{Path(last.filename).stem}-{last.lineno}"
            (findings / name).write_bytes(data)

    def mutate(data: bytes, most: int, seed: int) -> bytes:
        """Changed bytes seldom get past a parser, so change whole numbers and lines as well."""
        chance = random.Random(seed)
        pieces = re.split(rb"(-?\d[\d.]*)" if chance.random() < 0.7 else rb"(.*\n)", data)
        if len(pieces) == 1 or chance.random() < 0.4:
            return atheris.Mutate(data, most)
        for _ in range(chance.randint(1, 3)):
            values = chance.choice([NUMBERS, pieces[1::2], [b""]])
            pieces[chance.randrange(1, len(pieces), 2)] = chance.choice(values)
        return b"".join(pieces)[:most]

    (corpus := folder / "corpus").mkdir()
    for index, sample in enumerate(samples(target)):
        (corpus / str(index)).write_bytes(sample)
    options = [
        f"-max_total_time={seconds}",
        "-timeout=30",
        f"-artifact_prefix={findings}/{target}-",
    ]
    atheris.Setup(
        [sys.argv[0], *options, "-print_final_stats=1", str(corpus)], check, custom_mutator=mutate
    )
    atheris.Fuzz()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=", ".join(TARGETS))
    parser.add_argument("--seconds", type=int, default=240, help="for all targets together")
    parser.add_argument("--replay", type=Path, help="run one kept input, and show its traceback")
    parser.add_argument("--worker", nargs=2, type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    targets = arguments.targets or TARGETS
    if not set(targets) <= set(TARGETS):
        parser.error(f"choose targets from: {', '.join(TARGETS)}")
    if not arguments.replay and not find_spec("atheris"):
        parser.error("atheris is missing. `make fuzz` installs it.")
    seconds = max(1, arguments.seconds // len(targets))
    if arguments.worker:
        fuzz(targets[0], seconds, *arguments.worker)

    findings, crashed = Path(tempfile.mkdtemp(prefix="dgstudy-fuzz-")), False
    for target in targets:
        with tempfile.TemporaryDirectory() as folder:
            for name in ("meshio.xdmf", "meshio.h5"):
                shutil.copy(MESHES / name, folder)
            if arguments.replay:
                findings.rmdir()
                with warnings.catch_warnings(action="error", category=RuntimeWarning):
                    attempt(target, arguments.replay.read_bytes(), Path(folder))
                return 0
            command = [
                sys.executable,
                __file__,
                target,
                f"--seconds={seconds}",
                "--worker",
                folder,
                str(findings),
            ]
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        runs = re.search(r"number_of_executed_units: *(\d+)", done.stderr)
        print(f"{target}: {runs[1] if runs else 'no'} inputs", flush=True)
        if done.returncode:
            crashed = True
            print(done.stderr[-2000:])
    found = sorted(findings.iterdir())
    print(*(f"fault: {path}" for path in found), f"{len(found)} faults", sep="\n")
    if not found:
        findings.rmdir()
    return int(crashed or bool(found))


if __name__ == "__main__":
    sys.exit(main())
