"""The exact solution in UFL, and how far interpolated data may be from what they stand for."""

import math
from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from numbers import Real
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from dgstudy.diagnosis.scripts.statement import Statement, parts_of, subspaces
from dgstudy.diagnosis.terms.splitting import holds, nodes
from dgstudy.errors import StudyError
from dgstudy.fenicsx.faults import FAULTS, describe_exception
from dgstudy.fenicsx.mesh import cell_nodes
from dgstudy.fenicsx.spaces import collapse
from dgstudy.fenicsx.types import Expr
from dgstudy.problems.expressions import replaced
from dgstudy.quadrature.sampling import extremes

_HIGHER = 3  # degrees above the space's, for a solution that only NumPy can evaluate
_MATERIALS = 32  # a piecewise constant with no more values than this is taken to be exact


class Exact:
    """The exact solution of each block, from an entry for each field or for each block."""

    def __init__(self, statement: Statement, given: Any) -> None:
        self._statement = statement
        self._given = list(given) if isinstance(given, list | tuple) else [given]
        fields, spaces = statement.fields, statement.spaces
        if len(fields) == 1 < len(self._given):  # the components of a vector
            with suppress(*FAULTS):
                self._given = [ufl.as_tensor(self._given)]
        if len(self._given) == len(spaces):
            self._targets = list(enumerate(spaces))
        elif len(self._given) == len(fields):
            self._targets = [(field.block, field.space) for field in fields]
        else:
            raise StudyError(
                f"exact has {len(self._given)} entries, but the forms have {len(fields)} fields. "
                "Give one for each, in their order, as in [velocity, pressure]."
            )
        self.blocks = self._expressions(self._given)

    def _expressions(self, given: Sequence[Any]) -> list[Expr]:
        values = [_as_ufl(g, space) for g, (_, space) in zip(given, self._targets, strict=True)]
        blocks = []
        for block in range(len(self._statement.spaces)):
            own = [v for v, (b, _) in zip(values, self._targets, strict=True) if b == block]
            entries = [v[i] if i else v for v in own for i in np.ndindex(v.ufl_shape)]
            blocks.append(own[0] if len(own) == 1 else ufl.as_vector(entries))
        return blocks

    def earlier(self, lag: float) -> list[Expr] | None:
        """The solution that much earlier, if it has a time: a Constant, or an attribute t."""
        if all(isinstance(getattr(g, "t", None), Real) for g in self._given):
            copies = [copy(given) for given in self._given]
            for each in copies:
                each.t -= lag
            return self._expressions(copies)
        held = {n: None for b in self.blocks for n in nodes(b) if isinstance(n, fem.Constant)}
        names = self._statement.notation.names
        times = [c for c in held if names.get(id(c), "").split("_")[0].lower() in ("t", "time")]
        if len(times) != 1:
            return None
        then = fem.Constant(self._statement.mesh, float(times[0]) - lag)
        return [replaced(block, {times[0]: then}) for block in self.blocks]


def _as_ufl(given: Any, space: fem.FunctionSpace) -> Expr:
    shape, mesh = tuple(space.value_shape), space.mesh
    if callable(given) and not isinstance(given, classes.Expr):
        given = _called(given, space)
    if isinstance(given, Real | np.ndarray):
        given = fem.Constant(mesh, np.broadcast_to(np.asarray(given, float), shape).copy())
    if not isinstance(given, classes.Expr):
        raise StudyError(
            f"exact is a {type(given).__name__}. Give a UFL expression, a Python function of x, "
            "or a list with one for each field."
        )
    if given.ufl_shape != shape:
        raise StudyError(
            f"exact has the shape {given.ufl_shape}, but its field has {shape}. Give an entry for "
            "each field, in their order, as in [velocity, pressure]."
        )
    if holds(given, lambda node: isinstance(node, ufl.Argument)):
        raise StudyError("exact holds a trial or a test function. Give the solution itself.")
    if ufl.domain.extract_domains(given) not in ((), (mesh.ufl_domain(),)):
        raise StudyError("exact lives on another mesh. Write it with the forms' own coordinates.")
    if not holds(given, lambda node: isinstance(node, ufl.SpatialCoordinate | ufl.Coefficient)):
        # UFL differentiates only what it knows the mesh of.
        given = given + fem.Constant(mesh, np.zeros(shape)) * ufl.SpatialCoordinate(mesh)[0]
    return given


def _called(function: Any, space: fem.FunctionSpace) -> Expr:
    """A function of x, as UFL evaluates it, or else as interpolated at a high degree."""
    shape, mesh = tuple(space.value_shape), space.mesh
    with suppress(*FAULTS):
        value = function(ufl.SpatialCoordinate(mesh))
        value = (
            ufl.as_tensor(list(value)) if isinstance(value, list | tuple | np.ndarray) else value
        )
        if ufl.as_ufl(value).ufl_shape == shape:
            return ufl.as_ufl(value)
    degree = max(space.ufl_element().embedded_superdegree, 1) + _HIGHER
    high = fem.Function(fem.functionspace(mesh, ("Lagrange", degree, shape)), name="exact")
    try:
        high.interpolate(lambda x: np.asarray(function(x), float))
    except FAULTS as error:
        raise StudyError(
            f"exact cannot be interpolated as a function of x with the shape {shape}: "
            f"{describe_exception(error)}"
        ) from None
    return high


def interpolant(space: fem.FunctionSpace, value: Expr) -> fem.Function:
    function = fem.Function(space)
    values = parts_of(space, value)
    for path, part in subspaces(space):
        target, own = function, _as_ufl(values[path], part)
        for index in path:
            target = target.sub(index)
        target.interpolate(fem.Expression(own, part.element.interpolation_points, space.mesh.comm))
    function.x.scatter_forward()
    return function


def interpolation_error(function: fem.Function) -> np.ndarray:
    """An estimate for each of its values, from the gap to its interpolant of one degree less.

    For a wave of amplitude s and degree k, that gap is about s (ωh)^k, and the error s (ωh)^(k+1).
    """
    space, element = function.function_space, function.ufl_element()
    mesh, errors = space.mesh, np.zeros(len(function.x.array))
    if element.is_mixed:
        for index in range(space.num_sub_spaces):
            part = function.sub(index).collapse()
            errors[collapse(space, index)[1]] = interpolation_error(part)
        return errors
    if element.is_quadrature or element.family_name in ("real", "Real"):
        return errors
    degree, shape = element.embedded_superdegree, tuple(space.value_shape)
    if not degree:
        return errors + _piecewise_constant_error(function)
    order = max(element.embedded_subdegree, 0) + 1
    high, low, back = (
        fem.Function(
            fem.functionspace(mesh, basix.ufl.element("DG", mesh.basix_cell(), k, shape=shape))
        )
        for k in (degree, max(order - 2, 0), degree)
    )
    for target, source in (high, function), (low, high), (back, low):
        target.interpolate(source)
    gap = extremes(np.abs(high.x.array - back.x.array), mesh.comm)[1]
    columns = high.x.array.reshape(-1, max(math.prod(shape), 1)).T
    amplitude = max(np.diff(extremes(column, mesh.comm))[0] for column in columns) / 2
    if not amplitude > 0:
        return errors
    error = amplitude * min(gap / amplitude, 1) ** (order / max(order - 1, 1))
    # The unknowns of other elements than Lagrange's are moments, in other units than the values.
    sizes = (extremes(np.abs(f.x.array), mesh.comm)[1] for f in (function, high))
    return errors + error * next(sizes) / next(sizes)


def _piecewise_constant_error(function: fem.Function) -> float:
    """The largest difference between cells that meet, unless it tells materials apart."""
    mesh = function.function_space.mesh
    distinct = mesh.comm.allgather(np.unique(function.x.array)[: _MATERIALS + 1])
    if len(np.unique(np.concatenate(distinct))) <= _MATERIALS:
        return 0.0
    space, corners, spread = function.function_space, cell_nodes(mesh), 0.0
    values = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[: len(corners), 0]]
    for column in values.T:
        highest = np.full(len(mesh.geometry.x), -np.inf)
        np.maximum.at(highest, corners, column[:, None])
        spread = max(spread, float((highest[corners] - column[:, None]).max(initial=0)))
    return mesh.comm.allreduce(spread / 2, op=MPI.MAX)
