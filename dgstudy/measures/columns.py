"""Which measure is taken of which field, under which column's name."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.integrals import data_degree
from dgstudy.discrete.subdomains import entities_of
from dgstudy.errors import CaseError
from dgstudy.fenicsx.faults import placed
from dgstudy.fenicsx.mesh import facets_per_cell
from dgstudy.fenicsx.types import Expr, Form, Integral
from dgstudy.measures.complex_measures import measured
from dgstudy.measures.interface import Measure
from dgstudy.problems.expressions import degrees_in
from dgstudy.problems.interface import Equation, Fields


@dataclass(frozen=True)
class Column:
    """A measure of one field, with the name that it has in the results."""

    name: str
    measure: Measure
    field: str | None  # None for all primal fields together
    part: int = 0  # 1 for the imaginary part of a functional

    def by_part(self, equation: Equation) -> list["Column"]:
        """A functional of complex fields has two columns."""
        endings = equation.suffixes(()) if self.measure.kind == "functional" else [""]
        return [replace(self, name=self.name + end, part=i) for i, end in enumerate(endings)]

    def of(self, d: Discretisation, values: Fields) -> Form | Expr:
        """What the measure's function gives for these fields, or for their errors."""
        own, computed = (
            fields[self.field] if self.field else d.problem.u(fields)
            for fields in (values, d.fields)
        )
        others = {**values, "computed": computed}
        with placed():
            # The built-in norms are written for the vector of both parts as for any other.
            if d.problem.model.stated and not self.measure.built_in:
                return measured(self.measure, d.setting, own, others, self.part)
            return self.measure(d.setting, own, **self.measure.others(others))

    def is_quadratic(self, d: Discretisation) -> bool:
        """Whether it integrates a quadratic form of the error, as the L2 norm does."""
        functions = {c for field in d.fields.values() for c in extract_coefficients(field)}
        integrals = expand_derivatives(self.of(d, d.fields)).integrals()
        degrees = (degrees_in(integral.integrand(), functions) for integral in integrals)
        return self.measure.power == 2 and all(found <= {2} for found in degrees)

    def integrals(self, d: Discretisation, values: Fields) -> list[Integral]:
        """For a field on facets, one over cells is taken over their boundaries, weighted with h."""
        form = self.of(d, values)
        if not isinstance(form, ufl.Form) or form.arguments():
            raise CaseError(f"{self.measure.label} must return an integral, such as e**2 * s.dx")
        found, higher = [], math.ceil(max(self.measure.power - 2, 0) * (d.degree + 1))
        degree = {"quadrature_degree": data_degree(d.degree) + higher}
        if d.nonlinear:  # for the coefficients that hold the solution
            signed = self.measure.kind == "functional"
            form = d.problem.at(form, values if signed else d.layout.fields(d.settled))
        for integral in form.integrals():
            cells = entities_of(integral, d.problem.terms)
            if self.field in d.on_facets and integral.integral_type() == "cell":
                sides = d.setting.cell_boundaries()
                share = sides.h / facets_per_cell(d.space.mesh)
                (integral,) = (share * integral.integrand() * sides.measure).integrals()
                if cells is not None:
                    pairs = entities_of(integral, d.problem.terms)
                    assert pairs is not None
                    inside = [(0, pairs[np.isin(pairs[:, 0], cells)].ravel())]
                    integral = integral.reconstruct(subdomain_id=0, subdomain_data=inside)
            found.append(integral.reconstruct(metadata=degree | integral.metadata()))
        return found


def possible(
    equation: Equation, fields: Collection[str], measures: Sequence[Measure]
) -> dict[str, Column]:
    """Every column that the measures can give, by its name. A later measure wins."""
    found = {}
    for measure in measures:
        if measure.name == "div_L2":  # named for what it is taken of
            found[measure.name] = Column(measure.name, measure, equation.primal[0])
        elif measure.energy:
            name = equation.energy_name.removesuffix("energy") + measure.name
            found[name] = Column(name, measure, None)
        else:
            names = {f"{field}_{measure.name}": field for field in fields}
            found |= {name: Column(name, measure, field) for name, field in names.items()}
    return found


def chosen(d: Discretisation, known: Mapping[str, Column], asked: Sequence[str]) -> list[Column]:
    """The usual columns, the equation's, those of a user's measures, and those asked for."""
    problem, equation = d.problem, d.problem.equation
    gradients = equation.primal if problem.has_principal else []
    names = [
        f"{field}_{norm}" for field in d.fields for norm in ("L2", "H1")[: 1 + (field in gradients)]
    ]
    names += [equation.energy_name] * bool(problem.has_principal or problem.model.energy)
    names += [c.name for c in known.values() if c.field in c.measure.fields]
    columns = [known[n] for n in dict.fromkeys([*names, *equation.norms, *asked]) if n in known]
    has_energy = problem.pairing.has_norm or problem.model.energy
    return [column for column in columns if column.field or has_energy]
