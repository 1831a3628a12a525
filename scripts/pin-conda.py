"""Solve requirements/conda.in for each stack, and write each result by version and build."""

import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

STACKS = {
    "environment.yml": ["fenics-dolfinx=0.11", "mpich"],
    "requirements/openmpi.yml": ["fenics-dolfinx=0.11", "openmpi"],
    "requirements/dolfinx-0.10.yml": ["fenics-dolfinx=0.10", "mpich"],
}
FROM_PYPI = ("grimp", "import-linter")
# Solve for an old cluster, or the pins would ask for this machine's CPU and C library.
MACHINE = {
    "CONDA_OVERRIDE_ARCHSPEC": "x86_64",
    "CONDA_OVERRIDE_GLIBC": "2.28",
    "CONDA_OVERRIDE_CUDA": "",
}
HEAD = """\
# For Linux x86-64. Written by `make pins` from requirements/conda.in, with {}.
name: dgstudy
channels:
  - conda-forge
  - nodefaults
dependencies:
"""


def solve(wanted: list[str]) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        command = ["micromamba", "create", "--dry-run", "--json", "--yes", "-p", f"{folder}/env"]
        command += ["--platform", "linux-64", "--override-channels", "-c", "conda-forge", *wanted]
        done = subprocess.run(command, env=os.environ | MACHINE, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stdout + done.stderr)
    packages = json.loads(done.stdout)["actions"]["LINK"]
    return sorted(f"{p['name']}={p['version']}={p['build']}" for p in packages)


def wheel(name: str) -> str:
    """The version in requirements/dev.txt, with the hash of its wheel for Linux."""
    [pin] = re.findall(rf"^{name}==\S+", Path("requirements/dev.txt").read_text(), re.MULTILINE)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "-d", folder]
        command += ["--platform", "manylinux2014_x86_64", "--python-version", "3.12", pin]
        subprocess.run(command, check=True)
        [file] = Path(folder).iterdir()
        return f"{pin} --hash=sha256:{hashlib.sha256(file.read_bytes()).hexdigest()}"


if __name__ == "__main__":
    lines = Path("requirements/conda.in").read_text().splitlines()
    common = [line for line in lines if not line.startswith("#")]
    for file, own in STACKS.items():
        pins = "".join(f"  - {pin}\n" for pin in solve(own + common))
        if file == "environment.yml":
            pins += "  - pip:\n" + "".join(f"      - {wheel(name)}\n" for name in FROM_PYPI)
        Path(file).write_text(HEAD.format(" and ".join(own)) + pins)
