"""A study's formulas as UFL expressions on one mesh."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from dgstudy.errors import CaseError
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.formulas.parser import Formula
from dgstudy.formulas.tree import ARITHMETIC, ELEMENTARY, Node, Operations, evaluate, walk
from dgstudy.meshes.domain import Domain
from dgstudy.problems.sampling import cells_of, in_cells
from dgstudy.study.problem_table import NORMAL, Condition, Datum, ProblemTable, formulas_in

# Conditions are tested this share of the way from a point to the middle of its cell. On a facet,
# each side then sees its own branch, also where a mesh file has rounded the coordinates.
INWARDS = 1e-6
_JUMPING = {"where", "sign", "atan2"}
_KINKED = {"where", "sign", "abs", "min", "max"}
_ROUGH = {*_JUMPING, *_KINKED, "sqrt", "log", "log10"}


def _tanh(a: Any) -> Any:
    """In a form whose derivatives do not overflow in a steep layer, as those of UFL's do."""
    sign = ufl.conditional(ufl.lt(a, 0), -1.0, 1.0)
    small = ufl.exp(-2 * sign * a)
    return sign * (1 - small) / (1 + small)


def _is_whole(exponent: Any) -> bool:
    return isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 1000


def _power(base: Any, exponent: Any) -> Any:
    return ufl.as_ufl(base) ** (int(exponent) if _is_whole(exponent) else exponent)


_UFL: Operations = {
    **ARITHMETIC,
    **{name: getattr(ufl, name) for name in (*ELEMENTARY, "sign", "erf", "atan2")},
    **{"<": ufl.lt, "<=": ufl.le, ">": ufl.gt, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne},
    **{"and": ufl.And, "or": ufl.Or, "not": ufl.Not, "min": ufl.min_value, "max": ufl.max_value},
    "number": float,
    "name": lambda value: value,
    "^": _power,
    "tanh": _tanh,
    "log": ufl.ln,
    "log10": lambda a: ufl.ln(a) / math.log(10),
    "where": ufl.conditional,
}


def _one_sided(operation: str) -> Any:
    """The operation on pairs: the value at a point, and the value a little way inwards."""

    def apply(*pairs: Any) -> tuple[Any, Any]:
        if operation == "number":
            return pairs[0], pairs[0]
        if operation == "name":
            return pairs[0]
        here, inwards = (_UFL[operation](*operands) for operands in zip(*pairs, strict=True))
        if operation == "where":
            here = ufl.conditional(pairs[0][1], pairs[1][0], pairs[2][0])
        elif operation == "sign":
            here = inwards
        elif operation == "atan2":  # stay on the cell's side of the branch cut
            turn = ufl.conditional(ufl.gt(inwards, 0), 2 * math.pi, -2 * math.pi)
            here = here + ufl.conditional(ufl.gt(abs(inwards - here), math.pi), turn, 0.0)
        return here, inwards

    return apply


_ONE_SIDED = {operation: _one_sided(operation) for operation in _UFL}


def _has(tree: Node, operations: set[str]) -> bool:
    return any(node.operation in operations for node in walk(tree))


@dataclass(frozen=True, eq=False)
class Part:
    """The facets that share a boundary condition."""

    name: str
    condition: Condition
    facets: np.ndarray
    ds: ufl.Measure


class Terms:
    """Collective to build. `set` changes the parameters and the time in all expressions."""

    def __init__(self, domain: Domain, table: ProblemTable, parameters: dict[str, float]) -> None:
        self.domain, self.table, self.mesh = domain, table, domain.mesh
        self.x, self.n = ufl.SpatialCoordinate(self.mesh), ufl.FacetNormal(self.mesh)
        self.parameters = {name: Scalar(self.mesh) for name in parameters}
        self.t, self.zero, self.one = (Scalar(self.mesh, value) for value in (0, 0, 1))
        self._uniform: dict[Formula, Scalar] = {}
        self._expressions: dict[Formula, Any] = {}
        self._indicators: dict[str, fem.Function] = {}
        self.parts, self.tags = self._boundary_parts()
        self.set(parameters)

    def set(self, parameters: dict[str, float], t: float = 0.0) -> None:
        self.values = {**parameters, "t": t}
        for name, scalar in (self.parameters | {"t": self.t}).items():
            scalar.value = self.values[name]
        for formula, scalar in self._uniform.items():
            scalar.value = formula.value(self.values)

    def number(self, key: str) -> float | None:
        formula = self.table.numbers.get(key)
        return formula.value(self.values) if formula else None

    def get(self, key: str, default: Any = None) -> Any:
        return self.expression(self.table.data[key]) if key in self.table.data else default

    def zeros(self, shape: tuple[int, ...]) -> Any:
        """Zero data that UFL does not simplify away, so that no form is empty."""
        return ufl.as_vector([self.zero] * shape[0]) if shape else self.zero

    def kinked(self, datum: Datum | None) -> bool:
        """Whether the datum or its gradient may jump."""
        if isinstance(datum, Formula):
            return _has(datum.tree, _KINKED)
        return isinstance(datum, dict) or any(map(self.kinked, datum or ()))

    def may_be_rough(self, datum: Datum | None) -> bool:
        """Whether the datum or one of its derivatives may jump or be singular within a cell."""
        return any(
            node.operation in _ROUGH
            or (node.operation == "^" and not _is_whole(node.operands[1].value))
            for formula in formulas_in(datum)
            for node in walk(formula.tree)
        )

    def expression(self, datum: Datum) -> Any:
        if isinstance(datum, Formula):
            if datum not in self._expressions:
                self._expressions[datum] = self._formula(datum)
            return self._expressions[datum]
        if isinstance(datum, list):
            return ufl.as_tensor([self.expression(entry) for entry in datum])
        pieces = {region: self.expression(entry) for region, entry in datum.items()}
        if any(len(piece.ufl_shape) == 2 for piece in pieces.values()):
            identity = ufl.Identity(self.mesh.geometry.dim)
            pieces = {name: p if p.ufl_shape else p * identity for name, p in pieces.items()}
        result = pieces.pop("default" if "default" in pieces else next(iter(pieces)))
        for region, piece in pieces.items():
            result = ufl.conditional(ufl.gt(self._indicator(region), 0.5), piece, result)
        return result

    @cached_property
    def time(self) -> Any:
        """t, as a variable to differentiate by."""
        return ufl.variable(self.t)

    def _formula(self, formula: Formula) -> Any:
        if formula.names <= self.parameters.keys():
            # As a Constant, its value does not enter the compiled code.
            self._uniform[formula] = Scalar(self.mesh, formula.value(self.values))
            return self._uniform[formula]
        names = self.parameters | {"t": self.time}
        names |= dict(zip(NORMAL, self.n, strict=False))
        try:
            if not _has(formula.tree, _JUMPING):
                names |= dict(zip("xyz", self.x, strict=False))
                result = evaluate(formula.tree, names, _UFL)
            else:
                pairs = {name: (value, value) for name, value in names.items()}
                for name, x, middle in zip("xyz", self.x, self._middle, strict=False):
                    pairs[name] = (x, x + INWARDS * (middle - x))
                result = evaluate(formula.tree, pairs, _ONE_SIDED)[0]
        except (ArithmeticError, ValueError) as error:
            raise CaseError(f"{formula} is not a finite number ({error})") from None
        # UFL reduces 0*x to a bare number, which belongs to no mesh and has no gradient.
        result = ufl.as_ufl(result)
        return result if ufl.domain.extract_domains(result) else Scalar(self.mesh, float(result))

    def cellwise(self, values: np.ndarray) -> fem.Function:
        """The function with one value, or one row of them, for each cell, ghosts included."""
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0, values.shape[1:] or None)))
        nodes = function.function_space.dofmap.list[:, 0]
        function.x.array.reshape(-1, *values.shape[1:])[nodes] = values
        return function

    @cached_property
    def _middle(self) -> fem.Function:
        return self.cellwise(
            in_cells(self.mesh, 1, cells_of(self.mesh, ghosts=True)).x.mean(axis=1)
        )

    def _indicator(self, region: str) -> fem.Function:
        if region not in self._indicators:
            inside = np.isin(cells_of(self.mesh, ghosts=True), self.domain.region(region))
            self._indicators[region] = self.cellwise(inside.astype(float))
        return self._indicators[region]

    def _boundary_parts(self) -> tuple[list[Part], Any]:
        exterior = self.domain.exterior
        # Parts with the same bare kind share an index, and so one compiled kernel.
        alike: dict[Any, Condition] = {}
        conditions = {
            name: alike.setdefault(c.kind if c.value is None and c.alpha is None else c, c)
            for name, c in self.table.boundary.items()
        }
        indices = {condition: i for i, condition in enumerate(alike.values())}
        marks = np.full(len(exterior), indices[conditions["default"]], dtype=np.int32)
        for name in conditions.keys() - {"default"}:
            marks[np.searchsorted(exterior, self.domain.facets(name))] = indices[conditions[name]]
        counts = self.mesh.comm.allreduce(np.bincount(marks, minlength=len(indices)))
        tags = dolfinx.mesh.meshtags(self.mesh, self.mesh.topology.dim - 1, exterior, marks)
        ds = ufl.Measure("ds", domain=self.mesh, subdomain_data=tags)
        parts = [
            Part(
                ", ".join(n for n in conditions if conditions[n] == c),
                c,
                exterior[marks == i],
                ds(i),
            )
            for c, i in indices.items()
            if counts[i]
        ]
        return parts, tags
