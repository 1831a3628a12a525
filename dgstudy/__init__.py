"""Convergence studies for discontinuous Galerkin and mixed methods on FEniCSx."""

from dgstudy.machine import stack as _stack
from dgstudy.version import __version__ as __version__

_stack.share_cores()

from dgstudy import testing  # noqa: E402
from dgstudy.api.results import Results, Solution  # noqa: E402
from dgstudy.api.study import Study  # noqa: E402
from dgstudy.errors import CaseError, StudyError  # noqa: E402
from dgstudy.measures.interface import measure  # noqa: E402
from dgstudy.methods.interface import Forms, Lifting, method  # noqa: E402
from dgstudy.problems.interface import Dt, Model, Operator, equation  # noqa: E402

__all__ = [
    "CaseError",
    "Dt",
    "Forms",
    "Lifting",
    "Model",
    "Operator",
    "Results",
    "Solution",
    "Study",
    "StudyError",
    "equation",
    "measure",
    "method",
    "testing",
]
