"""Convergence studies for discontinuous Galerkin and mixed methods on FEniCSx."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from dgstudy.machine import stack as _stack
from dgstudy.version import __version__ as __version__

_stack.share_cores()

from dgstudy import testing  # noqa: E402
from dgstudy.api.audit import audit  # noqa: E402
from dgstudy.api.results import Results, Solution  # noqa: E402
from dgstudy.api.study import Study  # noqa: E402
from dgstudy.errors import CaseError, StudyError  # noqa: E402
from dgstudy.measures.interface import measure  # noqa: E402
from dgstudy.methods.conservation.interface import flux, limiter  # noqa: E402
from dgstudy.methods.interface import Forms, Lifting, method  # noqa: E402
from dgstudy.problems.interface import Dt, Model, Operator, equation  # noqa: E402
from dgstudy.problems.laws.interface import Law, conservation_law  # noqa: E402

if _TYPE_CHECKING:
    from dgstudy import constants as constants
    from dgstudy.solvers.time.interface import scheme
else:

    def __getattr__(name: str) -> object:
        """`constants` and `scheme` need the solvers, which importing dgstudy does not load."""
        if name not in ("constants", "scheme"):
            raise AttributeError(f"module 'dgstudy' has no attribute '{name}'")
        _stack.require_dolfinx()
        if name == "constants":
            from importlib import import_module

            return import_module("dgstudy.constants")
        from dgstudy.solvers.time.interface import scheme

        return scheme


__all__ = [
    "CaseError",
    "Dt",
    "Forms",
    "Law",
    "Lifting",
    "Model",
    "Operator",
    "Results",
    "Solution",
    "Study",
    "StudyError",
    "audit",
    "conservation_law",
    "equation",
    "flux",
    "limiter",
    "measure",
    "method",
    "scheme",
    "testing",
]
