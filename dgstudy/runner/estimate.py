"""A stand-in for a missing exact solution: one of higher degree on the same mesh."""

from collections.abc import Callable
from contextlib import closing

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.errors import CaseError
from dgstudy.measures.errors import ErrorNorms
from dgstudy.methods.catalogue import built_in_methods
from dgstudy.runner import diagnosis
from dgstudy.runner.solving import Solving
from dgstudy.solvers.settings import Solver
from dgstudy.study.cases import Case

HIGHER_DEGREE = 2
_MORE_STEPS = 6  # with BDF2, which leaves 3% of a second-order scheme's error


class Estimate:
    """Collective. `norms` measures against the stand-in, which `update` brings up to date."""

    def __init__(self, d: Discretisation, name: str, checkpoint: Callable[[], None]) -> None:
        self.name, problem = name, d.problem
        method = next(
            m for m in built_in_methods() if m.name == name and problem.name in m.equations
        )
        defaults = {key: method.fixed.get(key, axis.default) for key, axis in method.axes.items()}
        degree = d.setting.degree + HIGHER_DEGREE
        self._reference = reference = Discretisation(problem, method, degree, defaults, checkpoint)
        self.norms = ErrorNorms(d, reference.fields(reference.solution), reference)
        self.floors: dict[str, float] = {}  # the stand-in's own round-off
        self._solved_for: object = None

    def update(self, case: Case) -> None:
        if self._solved_for == (case.parameters, case.steps):
            return
        self._solved_for, reference = None, self._reference
        try:
            reference.bind(diagnosis.inspect(reference))
            if "sigma" in reference.knobs:
                reference.set({"sigma": 2 * reference.trace.auto(-1), "epsilon": -1})
            with closing(Solving(reference, Solver("auto", {}), [])) as solving:
                solved = solving.solve("bdf2", (case.steps or 0) * _MORE_STEPS)
                self.floors = self.norms.floors_of_truth(solved)
        except CaseError as error:
            raise CaseError(
                f"errors cannot be estimated, as {self.name} of higher degree fails: {error}. "
                "measure.errors = false leaves them out"
            ) from None
        self._solved_for = case.parameters, case.steps
