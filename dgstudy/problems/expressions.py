"""Rearranging and examining UFL expressions."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import basix.ufl
import ufl
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms.analysis import has_exact_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_post_traversal

from dgstudy.fenicsx.types import Expr, Shape
from dgstudy.problems.time_derivative import with_derivatives

_PRODUCTS = (classes.Product, classes.Inner, classes.Dot, classes.Outer, classes.Cross)
_SUMS = (classes.Sum, classes.ListTensor)
_LINEAR = (
    *(classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.Restricted, classes.Conj),
    *(classes.CompoundDerivative, classes.Sym, classes.Skew, classes.Transposed, classes.Trace),
    *(classes.Deviatoric, classes.Perp, classes.Variable),
)


def symbol(mesh: Mesh, shape: Shape) -> Expr:
    """A function without values, to be replaced by others."""
    element = basix.ufl.element("DG", mesh.basix_cell(), 4, shape=shape or None)
    return ufl.Coefficient(ufl.FunctionSpace(mesh.ufl_domain(), element))


def stacked(parts: Sequence[Expr], rank: int = 0) -> Expr:
    """Scalars and vectors joined into one vector; with `rank` 1, their fluxes into one matrix."""
    if len(parts) == 1:
        return parts[0]
    rest = (slice(None),) * rank
    rows: list[Expr] = []
    for part in parts:
        whole = len(part.ufl_shape) == rank
        rows += [part] if whole else [part[i, *rest] for i in range(part.ufl_shape[0])]
    return ufl.as_tensor(rows)


def unstacked(whole: Expr, shapes: Sequence[Shape]) -> list[Expr]:
    if len(shapes) == 1:
        return [whole]
    components = iter(whole)
    return [
        ufl.as_vector([next(components) for _ in range(shape[0])]) if shape else next(components)
        for shape in shapes
    ]


def components(value: Expr) -> list[Expr]:
    return list(value) if value.ufl_shape else [value]


def stacked_shape(shapes: Sequence[Shape]) -> Shape:
    return shapes[0] if len(shapes) == 1 else (sum(map(math.prod, shapes)),)


def degrees_in(expression: Expr, variables: Collection[object]) -> frozenset[float]:
    """The degrees of the expression's terms in the variables together; inf for no polynomial."""
    identities, constant = set(map(id, variables)), frozenset({0.0})
    found: dict[Expr, frozenset[float]] = {}
    for node in unique_post_traversal(expression):
        inner = [found[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Zero):
            found[node] = frozenset()
        elif not inner:
            found[node] = frozenset({float(id(node) in identities)})
        elif isinstance(node, _SUMS):
            found[node] = frozenset().union(*inner)
        elif isinstance(node, _PRODUCTS):
            found[node] = frozenset(a + b for a in inner[0] for b in inner[1])
        elif isinstance(node, _LINEAR) or (
            isinstance(node, classes.Division) and inner[1] == constant
        ):
            found[node] = inner[0]
        elif isinstance(node, classes.Power) and node.ufl_operands[1] == classes.IntValue(2):
            found[node] = frozenset(a + b for a in inner[0] for b in inner[0])
        elif isinstance(node, classes.Conditional) and inner[0] == constant:
            found[node] = inner[1] | inner[2]
        else:
            found[node] = constant if all(d <= constant for d in inner) else frozenset({math.inf})
    return found[expression]


def replaced[T](expression: T, mapping: Mapping[Expr, Expr]) -> T:
    # UFL cannot write out the curl of a vector with an entry that it knows to vanish.
    if has_exact_type(expression, classes.Curl):
        expression = apply_algebra_lowering(expression)
    return ufl.replace(expression, with_derivatives(expression, mapping))


def combination(weights: Iterable[float], terms: Sequence[Expr]) -> Expr:
    """The linear combination of the terms with these weights."""
    return sum((float(w) * term for w, term in zip(weights, terms, strict=True)), 0 * terms[0])


def rigid_motions(x: Expr, one: Expr, rotations: bool) -> list[Expr]:
    directions = range(len(x))
    motions = [{i: one} for i in directions]
    if rotations:
        motions += [{i: -x[j], j: x[i]} for i, j in combinations(directions, 2)]
    return [ufl.as_vector([motion.get(i, 0) for i in directions]) for motion in motions]


def with_real_branches(expression: Expr) -> Expr:
    """The expression with 1.0 for 1 in the branches of each maximum, minimum and condition.

    FFCx gives max_value(1, 1) the type int, and then takes half of it to be 0.
    """

    def real(value: Expr) -> Expr:
        return classes.FloatValue(float(value)) if isinstance(value, classes.IntValue) else value

    def visit(node: Any, *operands: Expr) -> Expr:
        if isinstance(node, classes.MaxValue | classes.MinValue | classes.Conditional):
            operands = tuple(map(real, operands))
        same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
        return node if same else node._ufl_expr_reconstruct_(*operands)

    return map_expr_dag(visit, expression, compress=False)
