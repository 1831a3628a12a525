"""Data on a mesh of triangles in 3D, which approximates a surface Γ.

UFL gives x the gradient I, which is that of the space around Γ. So formulas are written in a
function with the values of x, whose gradient is the projection onto each cell's tangent plane.
"""

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.traversal import unique_post_traversal

from dgstudy.errors import DataError
from dgstudy.fenicsx.mesh import cell_nodes, coordinate_map
from dgstudy.fenicsx.types import Expr
from dgstudy.formulas.parser import parse
from dgstudy.formulas.to_ufl import to_ufl
from dgstudy.meshes.distributed.domain import Domain
from dgstudy.meshes.generation.surfaces import with_gradient

_NEWTON_STEPS = 4  # which take a distance of a tenth of the radius to round-off


class Embedding:
    """How the cells lie in space. This one is for a flat domain, whose cells fill it."""

    derives = True  # whether `derived` can be called
    mismatch = 0.0  # a bound for the relative error of the cells' tangent planes

    def __init__(self, domain: Domain) -> None:
        self.x: Expr = ufl.SpatialCoordinate(domain.mesh)
        self.position = self.x  # at which formulas are evaluated

    def across(self, n: Expr) -> Expr:
        """The normal of the interior facets, from "+" to "−"."""
        return n("+")

    def tangential(self, coefficient: Expr) -> Expr:
        """A scalar, or the part of a matrix that acts within the cells."""
        return coefficient

    def tangential_flux(self, flux: Expr, u: Expr) -> Expr:
        return flux

    def derived(self, strong: Expr, flux: Expr | None) -> Expr:
        """The source for which the exact solution solves the equation, from its two expressions."""
        return strong

    def highest_rate(self, column: str) -> float:
        """The rate of the geometric error in a norm or a scalar."""
        return np.inf

    def remarks(self, degree: int, exact: bool, errors: bool) -> list[str]:
        return []


class Surface(Embedding):
    """Where Γ is known, each point of a cell takes its data from the point of Γ next to it."""

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain)
        mesh, self.derives = domain.mesh, bool(domain.surface)
        self._degree, size = coordinate_map(mesh).degree, np.ptp(domain.bounds, axis=0).max()
        self.mismatch = float(min(0.3, 2 * domain.h / size) ** self._degree)
        variant = basix.LagrangeVariant.equispaced
        element = basix.ufl.element("Lagrange", "triangle", self._degree, variant, shape=(3,))
        self._x = position = fem.Function(space := fem.functionspace(mesh, element))
        self._x.x.array.reshape(-1, 3)[space.dofmap.list] = mesh.geometry.x[cell_nodes(mesh)]
        self._projection = ufl.grad(self._x)
        if domain.surface:
            tree = parse(domain.surface, [*"xyz"], "mesh.surface").tree
            level = ufl.as_ufl(to_ufl(tree, {}, self.x, lambda: self.x))
            gradient = expand_derivatives(ufl.grad(level))
            self._normal = gradient / ufl.sqrt(ufl.dot(gradient, gradient))
            step = self.x - level / ufl.dot(gradient, gradient) * gradient
            for _ in range(1 if _is_distance(domain.surface) else _NEWTON_STEPS):
                position = ufl.variable(ufl.replace(step, {self.x: position}))
        self.position = position

    def across(self, n: Expr) -> Expr:
        """The vector m with q·m = q·n⁺ for each q in the "+" cell's plane, and −q·n⁻ in the other.

        So `dot(F.mean(q), F.n)` is ½(q⁺·n⁺ − q⁻·n⁻), with each side's own conormal, at any angle.
        """
        return (n("+") - n("-")) / (1 - ufl.dot(n("+"), n("-")))

    def tangential(self, coefficient: Expr) -> Expr:
        P = self._projection
        return P * coefficient * P if coefficient.ufl_shape else coefficient

    def tangential_flux(self, flux: Expr, u: Expr) -> Expr:
        """Both the flux and its derivative by ∇u then lie in the cells' planes."""
        within = {ufl.grad(u): ufl.dot(ufl.grad(u), self._projection)}
        return ufl.dot(ufl.replace(expand_derivatives(flux), within), self._projection)

    def derived(self, strong: Expr, flux: Expr | None) -> Expr:
        """Every derivative is taken along Γ itself, as the cells' planes miss its curvature."""
        nu = self._normal
        if flux is not None:  # whose normal part no weak form sees
            strong += ufl.dot(flux, nu) * ufl.div(nu)
        # `Dt` rewrites what the position is made of, but keeps its label.
        label = self.position.label()
        copies = (v for v in extract_type(strong, ufl.classes.Variable) if v.label() == label)
        ambient = apply_algebra_lowering(ufl.replace(strong, dict.fromkeys(copies, self.x)))
        if self._x in extract_coefficients(ambient):
            raise DataError("problem.source cannot be derived for this equation here. Give it")
        new: dict[Expr, Expr] = {}
        for node in unique_post_traversal(ambient):
            operands = [new[operand] for operand in node.ufl_operands]
            value = node._ufl_expr_reconstruct_(*operands) if operands else node
            if isinstance(value, ufl.classes.Grad):
                value = ufl.dot(value, ufl.Identity(3) - ufl.outer(nu, nu))
            new[node] = value
        return ufl.replace(expand_derivatives(new[ambient]), {self.x: self.position})

    def highest_rate(self, column: str) -> float:
        """Cells of degree k miss Γ by h^(k+1). Data that are not taken from Γ lose one more."""
        lifted = self.derives or column.endswith("_L2") or column == "eigenvalue"
        return float(self._degree + lifted)

    def remarks(self, degree: int, exact: bool, errors: bool) -> list[str]:
        k = self._degree
        found = {
            f"the geometric error of cells of degree {k} limits the rates to {k + 1}": k < degree,
            "without a formula for mesh.surface, problem.exact is not checked against the source, "
            "and refinement keeps the file's polyhedron": exact and not self.derives,
            "errors that are estimated on the same cells leave out the geometric error": (
                errors and not exact
            ),
        }
        return [text for text, holds in found.items() if holds]


def _is_distance(level_set: str) -> bool:
    """Whether its gradient has length 1, so that one of Newton's steps finds the closest point."""
    gradient = with_gradient(np.random.default_rng(0).normal(size=(16, 3)), level_set, 1.0)[1]
    return bool(np.allclose((gradient**2).sum(axis=1), 1, rtol=0, atol=1e-7))


def embedding_of(domain: Domain) -> Embedding:
    mesh = domain.mesh
    return (Surface if mesh.geometry.dim > mesh.topology.dim else Embedding)(domain)
