"""Bessel functions in compiled forms.

FFCx has no I and K, and silently drops the fractional part of the order of J and Y.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ffcx.codegeneration import lnodes
from ufl import classes

HEADER = Path(__file__).with_suffix(".h")


@contextmanager
def bessel_calls() -> Iterator[None]:
    """Meanwhile FFCx writes calls of the functions in `HEADER`, which the compiler must include."""

    def call(operator: classes.Expr, order: lnodes.LExpr, x: lnodes.LExpr) -> lnodes.LExpr:
        return lnodes.MathFunction(f"dgstudy_{operator._ufl_handler_name_}", [x, order])

    table, before = lnodes._ufl_call_lookup, dict(lnodes._ufl_call_lookup)
    kinds = classes.BesselJ, classes.BesselY, classes.BesselI, classes.BesselK
    table.update(dict.fromkeys(kinds, call))
    try:
        yield
    finally:
        table.clear()
        table.update(before)
