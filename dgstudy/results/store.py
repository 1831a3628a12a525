"""A results folder on disk. docs/results.md describes the format.

`run.json` is replaced atomically. Cases that finished since then are in `journal/`, where each
process appends to a file of its own, so a kill can cost at most the line being written.
"""

import errno
import fcntl
import json
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dgstudy.errors import StorageError

type Json = dict[str, Any]

FORMAT = 1
_OWN_FILES = ("results.csv", "report.html", "run.json")
_OWN_FOLDERS = ("journal", "pictures", "figures", "tables", "paraview", "histories", "inputs")
_JOURNAL = re.compile(r"\d+-[0-9a-f]{8}\.jsonl")
_PROCESS = uuid.uuid4().hex[:8]  # processes on different nodes may have the same id
_LOCK_PATIENCE = 3.0  # seconds, for the ranks of a killed run to go


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failed write into a message."""
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"{path}: cannot be written ({error.strerror or error}). What was stored is kept. "
            "Free some space or choose a folder that you can write to, and run again."
        ) from None


def replace_file(path: Path, content: str | bytes) -> None:
    """Write the whole file or leave the old one."""
    draft = path.with_name(f".{path.name}.{_PROCESS}-{os.getpid()}.draft")
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(draft, "wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, path)
        finally:
            with suppress(OSError):
                draft.unlink()


def read(folder: Path) -> Json:
    """The content of run.json, with the journal's records merged in."""
    path = folder / "run.json"
    try:
        # The journal comes first: a run that ends meanwhile has moved its records to run.json.
        journal = _read_journal(folder)
        run = json.loads(path.read_bytes())
        version = run["format"]
    except (FileNotFoundError, NotADirectoryError):
        raise StorageError(
            f"{folder}: holds no run.json. Give the --out folder of a run."
        ) from None
    except OSError as error:
        raise StorageError(
            f"{folder}: cannot be read ({error.strerror}). Check its permissions."
        ) from None
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(path, repr(error)) from None
    if not isinstance(version, int) or version > FORMAT:
        raise StorageError(
            f"{path}: has format version {version}, which is newer than the version {FORMAT} "
            "that this dgstudy reads. Upgrade dgstudy."
        )
    for key in ("study", "identity", "axes", "cases", "records", "runs"):
        if not isinstance(run.get(key), dict | list):
            raise _damaged(path, f"it has no {key}")
    run["records"].update(journal)
    return run


def _damaged(path: Path, cause: str) -> StorageError:
    return StorageError(
        f"{path}: cannot be read ({cause}). Restore it, or start again with --fresh."
    )


def journals(folder: Path) -> list[Path]:
    """Oldest first. A user's folder may have a `journal` of another kind."""
    with suppress(FileNotFoundError, NotADirectoryError):
        names = filter(_JOURNAL.fullmatch, os.listdir(folder / "journal"))
        return [folder / "journal" / name for name in sorted(names)]
    return []


def _read_journal(folder: Path) -> Json:
    records = {}
    for path in journals(folder):
        with suppress(FileNotFoundError):
            for line in path.read_bytes().splitlines():
                with suppress(ValueError, KeyError, TypeError, AttributeError):  # cut by a kill
                    record = json.loads(line)
                    records[record.pop("key")] = {k: record[k] for k in ("row", "evidence")}
    return records


def write(folder: Path, run: Json) -> None:
    """Store a run that holds all of the journal's records, and clear the journal. No rank works."""
    replace_file(folder / "run.json", json.dumps(run, indent=1, ensure_ascii=False) + "\n")
    with writing(folder):
        _clear(folder, "journal")
        for name in _OWN_FOLDERS:
            if own := list((folder / name).glob(".written-*")):
                files = (path.name for path in _listed(folder, name) if not path.match(".written*"))
                replace_file(folder / name / ".written", "".join(f"{file}\n" for file in files))
                for listing in own:
                    listing.unlink()


def erase(folder: Path) -> None:
    """Remove the results, but none of the user's other files."""
    with writing(folder):
        for name in _OWN_FOLDERS:
            _clear(folder, name)
        for name in _OWN_FILES:
            (folder / name).unlink(missing_ok=True)


def copy_files(source: Path, folder: Path) -> None:
    """Copy what single cases and the study's inputs have added to a results folder."""
    for name in ("pictures", "paraview", "histories", "inputs"):
        for path in _listed(source, name):
            if path.is_file() and not path.match(".written*"):
                with writing(folder / name / path.name):
                    shutil.copyfile(path, claim(folder / name / path.name))


def holds_results(folder: Path) -> bool:
    return bool(journals(folder)) or any((folder / name).exists() for name in _OWN_FILES)


def _clear(folder: Path, name: str) -> None:
    for path in _listed(folder, name):
        path.unlink(missing_ok=True)
    with suppress(OSError):
        (folder / name).rmdir()


def _listed(folder: Path, name: str) -> list[Path]:
    """The files that dgstudy wrote in one of its folders; users may keep their own there too."""
    if name == "journal":
        return journals(folder)
    listings, names = sorted((folder / name).glob(".written*")), list[str]()
    for listing in listings:
        with suppress(OSError):
            names += filter(None, listing.read_text(encoding="utf-8").splitlines())
    return [*(folder / name / Path(file).name for file in dict.fromkeys(names)), *listings]


def claim(path: Path) -> Path:
    """Note that dgstudy writes this file in one of its folders, so that `erase` removes it."""
    if path not in _listed(path.parent.parent, path.parent.name):
        _note(path, ".written")
    return path


def claim_apart(path: Path) -> Path:
    """The same while other ranks work too: in a listing of this process, which `write` merges."""
    _note(path, f".written-{_PROCESS}")
    return path


def _note(path: Path, listing: str) -> None:
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path.parent / listing, "a", encoding="utf-8") as file:
            file.write(path.name + "\n")


def keep_only(folder: Path, name: str, current: Sequence[Path]) -> None:
    """Remove the other claimed files, and give up their claims, as a user may reuse a name."""
    listing = folder / name / ".written"
    if stale := set(_listed(folder, name)) - {listing, *current}:
        with writing(listing.parent):
            for path in stale:
                path.unlink(missing_ok=True)
        replace_file(listing, "".join(f"{path.name}\n" for path in current))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system drops the lock when its process dies."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    try:
        deadline = time.monotonic() + _LOCK_PATIENCE
        while not _try_lock(descriptor):
            if time.monotonic() > deadline:
                raise StorageError(
                    f"{folder}: is in use by another run. Wait for it, or choose another --out."
                )
            time.sleep(0.1)
        for draft in (*folder.glob(".*.draft"), *folder.glob("*/.*.draft")):  # left by a kill
            with suppress(OSError):
                draft.unlink()
        yield
    finally:
        os.close(descriptor)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Some cluster file systems have no locks, and a run must still be possible there.
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


class Journal:
    """One process's file of finished cases."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "journal" / f"{time.time_ns()}-{uuid.uuid4().hex[:8]}.jsonl"
        self._synced = time.monotonic()

    def append(self, key: str, record: Json) -> None:
        with writing(self._path):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with open(self._path, "a", encoding="utf-8") as file:
                file.write(json.dumps({"key": key, **record}) + "\n")
                file.flush()
                # A flush outlives the process. Outliving the machine costs more, so less often.
                if time.monotonic() - self._synced > 1:
                    os.fsync(file.fileno())
                    self._synced = time.monotonic()
