"""How often `--check` and `cause` agree with the labels of a folder of studies.

    python checks/verdicts.py STUDIES OUT

STUDIES/labels.csv has the columns name, truth (healthy or broken) and cause (the words that would
be right). Each NAME.toml is run into OUT, with NAME.py as its methods if there is one.
"""

import csv
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

from dgstudy import Results, Study, StudyError


def main(studies: Path, out: Path) -> None:
    counts: Counter[str] = Counter()
    for label in csv.DictReader((studies / "labels.csv").read_text().splitlines()):
        name, truth = label["name"], label["truth"]
        methods = list(studies.glob(f"{name}.py"))
        with suppress(StudyError):  # data that contradict themselves, which the rows say too
            study = Study.from_file(studies / f"{name}.toml", methods)
            study.run(out / name, report=False, progress=False)
        results = Results.load(out / name)
        fails = any(series.fails() for series in results._series)
        cause = results._rows[-1].get("cause", "").partition(" ")[0]
        counts[f"{truth}, {'failed' if fails else 'passed'}"] += 1
        counts["broken, first cause right"] += truth == "broken" and cause in label["cause"].split()
        print(f"{name}: {'fails' if fails else 'passes'} {cause}", flush=True)
    for outcome, count in sorted(counts.items()):
        print(f"{count:4} {outcome}")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
