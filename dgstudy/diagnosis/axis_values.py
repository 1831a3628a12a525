"""The numbers that a case's formulas, such as `2*auto` or `4/h`, give to its method's constants."""

import math
from collections.abc import Callable, Mapping

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.errors import DataError
from dgstudy.formulas.parser import Formula
from dgstudy.methods.interface import SYMMETRY
from dgstudy.study.cases import Case

type AxisValues = dict[str, float]


def axis_values(
    case: Case, d: Discretisation, measured: Callable[[str, AxisValues], Mapping[str, float]]
) -> AxisValues:
    """The value of each of the method's constants. Collective.

    `measured(name, values)` measures a threshold for coercivity at the values found so far.
    """
    axes, names = case.method.axes, case.names | {"h": d.problem.terms.domain.h}
    values = {name: float(constant) for name, constant in d.axis_constants.items()}
    # Those that others may depend on come first.
    for name in sorted(values, key=lambda name: (bool(case.thresholds(name)), axes[name].needs)):
        given = case.arguments[name]
        if not isinstance(given, Formula):
            assert isinstance(given, int | float)
            values[name] = float(given)
            continue
        names[SYMMETRY.name] = symmetry = SYMMETRY.value_in(values)
        if "auto" in given.names:
            own = case.method.auto.get(name)
            names["auto"] = own(d.setting) if own else d.trace.auto(symmetry)
        for least in case.thresholds(name):
            names |= measured(least, values)
            if least not in names:
                raise DataError(f"{given}: {least} has no meaning for {case.method.name}")
        values[name] = given.value(names)
        if not axes[name].allows(values[name]):
            raise DataError(f"{given} gives {values[name]:g}, which {name} cannot be")
    return values


def growth(name: str, case: Case, values: Mapping[str, float], h: float) -> float:
    """The power of 1/h that an axis's formula grows like on fine meshes."""
    given = case.arguments[name]
    if not isinstance(given, Formula) or not given.names & {"h", "n", "refine"}:
        return 0.0
    names = dict.fromkeys(given.names, 1.0) | {**values, **case.names}

    def after(halvings: int) -> float:
        n, refine = names.get("n", 1) * 2**halvings, names.get("refine", 0) + halvings
        return abs(given.value(names | {"h": h / 2**halvings, "n": n, "refine": refine}))

    coarse, fine = after(30), after(31)
    return round(math.log2(fine / coarse), 2) if 0 < coarse < math.inf > fine > 0 else 0.0
