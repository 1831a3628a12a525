"""The first rank's account of a run: what is stored, what is missing, and where it came from."""

import time
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

from dgstudy.errors import StorageError
from dgstudy.machine import stack
from dgstudy.results import store
from dgstudy.results.columns import SKIPPED
from dgstudy.results.evidence import Evidence
from dgstudy.results.series import Adapted
from dgstudy.results.table import ResultTable
from dgstudy.study.cases import Case
from dgstudy.study.catalogue import original_of, source_files
from dgstudy.study.plan import Plan
from dgstudy.study.recipe import DIMENSIONS
from dgstudy.study.tables.mesh_keys import is_formula


class RunLog:
    """Holds the folder's lock until it is closed. Without a folder, it writes nothing."""

    def __init__(self, plan: Plan, folder: Path | None, about: dict[str, str], ranks: int) -> None:
        self._plan, self._folder = plan, folder
        self._exits = ExitStack()
        self._next_table = 0.0
        self._code: dict[str, bytes] = {}
        versions, started = stack.versions(), datetime.now(UTC).isoformat(timespec="seconds")
        first, norms = plan.equation.primal[0], []
        if plan.measure.errors and plan.problem(plan.cases[0]).loaded:
            usual = ("L2", "H1", "energy") if original_of(plan.equation) else ("L2",)
            norms = [f"{first}_{norm}" for norm in usual]
        used = [plan.equation, *dict.fromkeys(case.method for case in plan.cases)]
        self.run: store.Json = {
            "format": store.FORMAT,
            **about,
            "versions": versions,
            "ranks": ranks,
            "study": plan.resolved,
            "runs": [
                {
                    "started": started,
                    "ranks": ranks,
                    "versions": versions,
                    "machine": stack.machine(),
                }
            ],
            "identity": plan.identity,
            "inputs": {"meshes": {}, "methods": {}},
            "axes": plan.axes,
            "measures": [*norms, *plan.measure.constants, *plan.measure.eigenvalue_columns],
            "cases": [_listed(plan, case) for case in plan.cases],
            "summaries": {f"the {d.noun} {d.name}": d.summary for d in used if d.summary},
            "originals": {
                f"the {d.noun} {d.name}": original.name
                for d in used
                if (original := original_of(d))
            },
            "fixed": {case.method.name: list(case.method.fixed) for case in plan.cases},
            "defaults": plan.defaults,
            "records": {},
            "audits": {},
        }

    def close(self) -> None:
        self._exits.close()

    def open(self, fresh: bool) -> None:
        """Take the folder, and what it holds of this study."""
        if self._folder is None:
            return
        self._exits.enter_context(store.locked(self._folder))
        self._read_methods()  # first, as they may be the folder's own copies
        if not fresh and (self._folder / "run.json").exists():
            stored = store.read(self._folder)
            if any(record["row"]["status"] != "failed" for record in stored["records"].values()):
                self._adopt(stored)
                return
        elif not fresh and store.holds_results(self._folder):
            raise StorageError(
                f"{self._folder}: holds a results.csv, report or journal without a run.json, so it "
                "cannot be continued. Choose another --out, or replace them with --fresh."
            )
        store.erase(self._folder)

    def _adopt(self, stored: store.Json) -> None:
        done = {
            key: record
            for key, record in stored["records"].items()
            if record["row"]["status"] not in ("failed", SKIPPED)
        }
        # A method that has only ever failed may be mended without starting afresh.
        failing = {f"the method {case['axes']['method']}" for case in stored["cases"]}
        failing -= {f"the method {record['evidence'].get('method')}" for record in done.values()}
        identity = {
            name: value for name, value in stored["identity"].items() if name not in failing
        }
        changed = [
            name
            for name, value in self._plan.identity.items()
            if identity.get(name, value) != value
        ]
        # A key of [mesh] may come or go, as when it becomes an axis, if some cases stay the same.
        if stored["study"]["mesh"] != self._plan.mesh.fixed and done.keys().isdisjoint(
            self._plan.keys.values()
        ):
            changed = changed or ["[mesh]"]
        if changed:
            raise StorageError(
                f"{self._folder}: holds results of another study: {' and '.join(changed)} changed. "
                "Choose another --out to keep them, or replace them with --fresh."
            )
        self.run["identity"] = identity | self._plan.identity
        self.run |= {"records": done, "audits": stored.get("audits", {})}
        if self.finished() >= set(self._plan.keys.values()):
            self.run |= {name: stored[name] for name in ("runs", "ranks", "versions")}
        else:
            self.run["runs"] = stored["runs"] + self.run["runs"]

    def finished(self) -> set[str]:
        """Failed cases are tried again: the cause may have been the machine's."""
        return set(self.run["records"])

    def cycles(self) -> dict[str, Evidence]:
        """That of the finished cycles of adaptive refinement, by key."""
        records, keys = self.run["records"], self._plan.keys
        stored = (key for case, key in keys.items() if case.cycle and key in records)
        return {key: Evidence.from_record(records[key]) for key in stored}

    def begin(self) -> None:
        if self._folder:
            self._keep_inputs(self._folder / "inputs")
            store.write(self._folder, self.run)
            self.refresh_table()

    def add(self, key: str, record: store.Json) -> None:
        self.run["records"][key] = record
        if time.monotonic() > self._next_table:
            self.refresh_table()

    def refresh_table(self) -> None:
        """Keep results.csv close to the journal, at a small share of the time."""
        start = time.monotonic()
        if self._folder:
            ResultTable(self.run, self._folder)._write_table()
        self._next_table = time.monotonic() + max(1.0, 50 * (time.monotonic() - start))

    def end(self) -> None:
        if self._folder:
            store.write(self._folder, self.run)

    def _keep_inputs(self, folder: Path) -> None:
        """Copies of the meshes and of users' code, for `dgstudy reproduce`."""
        for name, grid in self._plan.mesh.grids.items():
            path = folder / f"mesh-{grid.fingerprint()[:16]}.npz"
            self.run["inputs"]["meshes"][name] = path.name
            if not path.exists():
                draft = store.claim(path).with_name(f".{path.name}.draft")
                with store.writing(path):
                    grid.save(draft)
                    draft.replace(path)
        for name, code in self._code.items():
            store.replace_file(store.claim(folder / name), code)

    def _read_methods(self) -> None:
        for declared in self._plan.own:
            files = source_files(declared)
            self.run["inputs"]["methods"][declared.name] = next(iter(files), None)
            self._code |= files


def _listed(plan: Plan, case: Case) -> store.Json:
    """References stand here and not in the records, so that changing one computes nothing."""
    references = plan.measure.references_at(case.parameters)
    entry: store.Json = {"key": plan.keys[case], "axes": case.axes}
    if is_formula(case.axes.get("n")):
        entry["values"] = {"n": case.recipe.n}
    if cycle := case.cycle:
        entry["adapted"] = Adapted(DIMENSIONS[case.recipe.cell], cycle.strategy, cycle.shown)
    return entry | {"references": references} if references else entry
