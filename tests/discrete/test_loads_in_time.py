"""A linear problem in time repeats no work, and its shortcuts change no number."""

from contextlib import closing

from mpi4py import MPI

import numpy as np
import pytest
import studies

from dgstudy.discrete.solving.load import LoadInTime
from dgstudy.machine.cache import Cache
from dgstudy.machine.team import Team
from dgstudy.runner.case import CaseRunner
from dgstudy.runner.outputs import Outputs

COUNTING = """
import dgstudy
from petsc4py import PETSc
PETSc.Log.begin()
events = [PETSc.Log.Event(name) for name in ("MatLUFactorNum", "MatCholFctrNum")]
problem = {"equation": "elliptic", "exact": "sin(3*t)*(1 + x^2)", "final_time": 1}
for scheme in "euler", "crank-nicolson", "bdf2", "sdirk3", "radau5", "gauss4", "imex3":
    sweep = {"method": "sipg", "n": 3, "degree": 2, "sigma": 30, "scheme": scheme, "steps": 12}
    before = sum(event.getPerfInfo()["count"] for event in events)
    dgstudy.Study(problem, {"cell": "interval"}, sweep).run(progress=False)
    print(sum(event.getPerfInfo()["count"] for event in events) - before)
"""


def test_a_scheme_with_one_stage_matrix_factorises_once(python):
    assert python("-c", COUNTING).stdout.split() == ["1"] * 7


@pytest.mark.parametrize(
    ("problem", "separates"),
    [
        ({"exact": "exp(-t)*(x + t^2)^2/(1 + t) + cos(2*x - 3*t)"}, True),
        ({"exact": "sin(x + t)", "reaction": "1 + t*x"}, True),
        (
            {
                "equation": "elasticity",
                "time_derivative": 2,
                "mu": 1,
                "lambda": 2,
                "exact": ["t*x*y", "sin(t)*y^2 + x"],
            },
            True,
        ),
        ({"exact": "exp(-(x - t)^2)"}, False),
    ],
)
def test_a_load_from_its_separated_terms_is_the_assembled_one(problem, separates):
    cell = "triangle" if "equation" in problem else "interval"
    sweep = {"method": "sipg", "n": 2, "degree": 1, "steps": 1}
    plan = studies.study(problem | {"final_time": 1}, cell, **sweep)._plan
    with closing(Team(MPI.COMM_SELF)) as team, closing(Cache(team)) as cache:
        system = CaseRunner(plan, cache, Outputs(plan, None)).prepared(plan.cases[0])
        d, load = system.d, LoadInTime(system)
        assert bool(d.separated) == separates
        for t, sigma in (0.0, 10), (0.3, 10), (0.3, 20), (0.9, 20):
            d.problem.terms.set({}, t)
            d.set(d.values() | {"sigma": sigma})
            np.testing.assert_allclose(load(), d.vector(d.L), rtol=1e-12, atol=1e-13)
