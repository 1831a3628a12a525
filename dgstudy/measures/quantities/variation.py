"""The extrema, the total variation and the entropy of a solution. Collective."""

from collections.abc import Mapping
from functools import cached_property

import basix
import ufl
from dolfinx import fem

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.spaces.functions import Functions
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.measures.norms import absolute, fine_rule
from dgstudy.problems.problem import Problem
from dgstudy.quadrature.sampling import Points, Sampler, cells_of, extremes

_LATTICE = {1: 64, 2: 6, 3: 3}  # points along an edge, for each degree


def names_of(problem: Problem) -> dict[str, tuple[str, str]]:
    """The columns that there can be, each with what it is taken of and with its kind."""
    law, fields = problem.model.law, problem.equation.primal
    bounded = [*fields, *(law.stated.positive if law else ())]
    names = {f"{n}_{kind}": (n, kind) for n in bounded for kind in ("min", "max")}
    kinds = ["TV", *["conservation"] * bool(law)]
    names |= {f"{n}_{kind}": (n, kind) for n in fields for kind in kinds}
    if law and law.stated.bottom is not None:  # which pushes the water
        del names[f"{fields[1]}_conservation"]
    if law and law.entropy(law.state) is not None:
        names["entropy"] = ("", "entropy")
    return names


class Variation:
    """Of the solution in the discretisation's functions. A vector counts by its length."""

    def __init__(self, d: Discretisation, asked: Mapping[str, tuple[str, str]]) -> None:
        self._d, self._asked, self._functions = d, asked, Functions(d)

    def values(self) -> dict[str, float]:
        d, comm, found = self._d, self._d.space.mesh.comm, {}
        for name, form in self._forms.items():
            found[name] = comm.allreduce(fem.assemble_scalar(d.compiled(form)))
        wanted = {n: own for n, own in self._asked.items() if own[1] in ("min", "max")}
        values: dict[str, Expr] = {**self._functions.nodal()} if wanted else {}
        if values and (law := d.problem.model.law):
            values = law.positive(d.problem.u(values)) | values
        for name, (of, kind) in wanted.items():
            value = absolute(values[of]) if values[of].ufl_shape else values[of]
            found[name] = extremes(Sampler(value)(self._lattice), comm)[kind == "max"]
        return found

    @cached_property
    def _lattice(self) -> Points:
        mesh = self._d.space.mesh
        count = max(1, _LATTICE[mesh.topology.dim] * self._d.degree)
        points = basix.create_lattice(mesh.basix_cell(), count, basix.LatticeType.equispaced, True)
        return Points(mesh, cells_of(mesh), points)

    @cached_property
    def _forms(self) -> dict[str, Form]:
        d, s, law, forms = self._d, self._d.setting, self._d.problem.model.law, {}
        for name, (of, kind) in self._asked.items():
            if kind == "TV":
                w, rule = d.fields[of], fine_rule(s)
                inside = absolute(d.problem.terms.gradient(w)) * s.dx(degree=rule)
                forms[name] = d.complete(inside + absolute(ufl.jump(w)) * s.dS(degree=rule))
            elif kind == "entropy" and law:
                density = law.entropy(d.problem.u(d.fields))
                assert density is not None
                forms[name] = d.complete(density * s.dx(degree=2 * d.degree + 6))
        return forms
