"""Results that follow power laws, made without solving anything."""

import itertools
import math

from dgstudy.api.results import Results


def power_law(axes):
    """Errors h^(p + 1) and h^p. A penalty below 5 costs an order, and one of 0 is singular."""
    h, p, sigma = 1 / axes.get("n", 4), axes.get("degree", 1), axes.get("sigma", 10)
    row = {"h": h, "dofs": round((p + 1) ** 2 / h**2), "seconds": 1e-4 * p / h**2, "status": "ok"}
    if isinstance(sigma, str):
        row["sigma"] = sigma = 6.0 * p**2
    if sigma == 0:
        return {**row, "status": "singular", "note": "the matrix has a zero pivot"}, {}
    weak = sigma < 5
    size = 1 + math.log10(sigma / 10) ** 2 + 0.3 * (axes.get("epsilon", -1) + 1)
    row |= {"error_u_L2": size * h ** (p + 1 - weak), "expected_u_L2": p + 1}
    row |= {"error_u_H1": size * h**p, "expected_u_H1": p}
    return row, {"causes": [f"σ = {sigma:.3g} is below the safe value 5"] if weak else []}


def results_of(sweep, law=power_law, folder=None, skip=0, **extra):
    cases, records = [], {}
    for values in itertools.product(*sweep.values()):
        axes = dict(zip(sweep, values, strict=True))
        if axes.get("method") == "cg":
            axes = {name: v for name, v in axes.items() if name not in ("sigma", "epsilon")}
        if "epsilon" in axes and axes.get("method") in ("sipg", "nipg"):
            axes["epsilon"] = -1 if axes["method"] == "sipg" else 1
        if all(case["axes"] != axes for case in cases):
            cases.append({"key": f"case{len(cases)}", "axes": axes})
    for case in cases[: len(cases) - skip]:
        row, evidence = law(case["axes"])
        records[case["key"]] = {"row": {**case["axes"], **row}, "evidence": evidence}
    run = {"format": 1, "study": {"sweep": sweep}, "axes": list(sweep), "cases": cases}
    return Results({**run, "records": records, **extra}, folder)


SMALL = {"method": ["cg", "sipg"], "n": [4, 8, 16], "degree": [1, 2], "sigma": [2, "auto"]}
PENALTIES = [0, *(10 ** (k / 33) for k in range(99))]
SCAN = {"method": ["ip"], "n": [8], "degree": [2], "sigma": PENALTIES, "epsilon": [-1, 0, 1]}
LARGE = {**SCAN, "n": [4, 8, 16], "degree": [1, 2], "sigma": PENALTIES[::4]}
