"""Norms in time, and the mass and the energy of a solution that evolves."""

import math
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.solving.cases import Moment
from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Form
from dgstudy.problems.expressions import components
from dgstudy.quadrature.sampling import Points, Sampler, extremes, on_facets
from dgstudy.solvers.matrix import Matrix

ENDINGS = ("max", "L2")
BUILT_IN = ("mass", "energy")
_RAY = np.polynomial.legendre.leggauss(8)  # exact for a potential of degree 16


@dataclass
class NormInTime:
    """The maximum or the L2 norm in time of a norm in space, which it is given step by step.

    The trapezoidal rule integrates the squares of the errors at the steps. The solution is never
    interpolated between them, so the result falls at the scheme's own order, however high that is.
    """

    name: str
    in_space: str
    ending: str
    _total: float = 0.0
    _last: tuple[float, float] = (0.0, math.nan)

    def add(self, t: float, error: float) -> None:
        """At t = 0 it may be NaN, for no value. The first step's error then stands in."""
        (start, before), self._last = self._last, (t, error)
        if not t and math.isnan(error):
            return
        if self.ending == "max":
            self._total = float(np.maximum(self._total, error))
        else:
            before = error if math.isnan(before) else before
            self._total += (t - start) * (before * before + error * error) / 2

    @property
    def value(self) -> float:
        return self._total if self.ending == "max" else math.sqrt(self._total)

    def of_constant(self, level: float) -> float:
        """What it would be if the norm in space had stayed at this level."""
        return level if self.ending == "max" else level * math.sqrt(self._last[0])


def norms_in_time(asked: Iterable[str], norms: Collection[str]) -> list[NormInTime]:
    """Those among the names that are one of the norms with an ending. A norm's own name wins."""
    parts = ((name, *name.rpartition("_")[::2]) for name in asked if name not in norms)
    return [NormInTime(n, base, end) for n, base, end in parts if base in norms and end in ENDINGS]


class Balances:
    """The mass and the energy of the solution in the discretisation's functions. Collective."""

    def __init__(self, d: Discretisation) -> None:
        self._d = d
        self._stiffness: Matrix | None = None
        self._version: Hashable = None

    def close(self) -> None:
        if self._stiffness:
            self._stiffness.close()
        self._stiffness = None

    def masses(self) -> dict[str, float]:
        """The integral of the solution, or of each component of a system's."""
        return {name: self._integral(form) for name, form in self._masses.items()}

    def energy(self, moment: Moment) -> float:
        """½ m(u, u), or for an equation of second order in time ½ m(u̇, u̇) + ½ a(u, u)."""
        x, fastest, mass = moment.y[0], moment.y[-1], moment.problem.masses[-1]
        assert mass
        kinetic = moment.problem.unknowns.sum(fastest @ mass.times(x, fastest)) / 2
        return kinetic + self._potential(moment) if len(moment.y) > 1 else kinetic

    def _potential(self, moment: Moment) -> float:
        d, problem, x = self._d, moment.problem, moment.y[0]
        if self._has_boundary_values(x):
            # The method's own form would take them for jumps, and penalise them.
            if d.nonlinear:
                raise CaseError(
                    "measure.history: the energy of a nonlinear wave needs Dirichlet data that "
                    'vanish. Declare yours with dgstudy.measure(kind="functional")'
                )
            return self._integral(self._in_cells) / 2
        if d.nonlinear:  # the work against the inner forces, on the way from 0 to x
            forces = []
            for share in 0, *(_RAY[0] + 1) / 2:
                d.store(share * x)
                forces.append(-d.vector(d.L) @ x)
            moment.solution()
            return problem.unknowns.sum(_RAY[1] @ (forces[1:] - forces[0]) / 2)
        if self._stiffness is None or self._version != problem.version():
            self.close()
            self._stiffness, self._version = problem.jacobian(x), problem.version()
        return problem.unknowns.sum(x @ (self._stiffness @ x)) / 2

    def _has_boundary_values(self, x: np.ndarray) -> bool:
        comm = self._d.space.mesh.comm
        largest = [np.abs(data(points)).max(initial=0) for data, points in self._dirichlet]
        return extremes(np.array([0, *largest]), comm)[1] > 1e-12 * extremes(np.abs(x), comm)[1]

    @cached_property
    def _dirichlet(self) -> list[tuple[Sampler, Points]]:
        d = self._d
        return [
            (Sampler(value), points)
            for facets, value in d.problem.strong_data()
            for points in on_facets(d.space.mesh, 2 * d.degree + 2, facets)
        ]

    @cached_property
    def _in_cells(self) -> Form:
        u = self._d.problem.u(self._d.fields)
        return self._d.complete(self._d.setting.galerkin(u, u)[0])

    @cached_property
    def _masses(self) -> dict[str, Form]:
        d, forms = self._d, {}
        for field in (primal := d.problem.equation.primal):
            value = d.fields[field]
            suffixes = d.problem.equation.suffixes(value.ufl_shape)
            for suffix, part in zip(suffixes, components(value), strict=True):
                name = f"mass_{field}{suffix}" if suffix or primal[1:] else "mass"
                forms[name] = d.complete(part * ufl.Measure("dx", d.space.mesh))
        return forms

    def _integral(self, form: Form) -> float:
        return self._d.space.mesh.comm.allreduce(fem.assemble_scalar(self._d.compiled(form)))
