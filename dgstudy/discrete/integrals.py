"""Rewriting and examining the integrals of UFL forms."""

from collections.abc import Collection

import ufl
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.traversal import traverse_unique_terminals

from dgstudy.discrete.subdomains import with_common_tags
from dgstudy.fenicsx.types import Expr, Form, Integral
from dgstudy.problems.expressions import degrees_in, with_real_branches
from dgstudy.problems.regions import InterfaceTags
from dgstudy.problems.sizes import on_true_cells
from dgstudy.problems.terms import Terms


def data_degree(degree: int) -> int:
    """The quadrature degree for data and errors, beside elements of this degree."""
    return 2 * max(degree, 1) + 4


def completed(form: Form, terms: Terms, degree: int) -> Form:
    """The form with the boundary's parts attached, and a quadrature degree wherever it has none."""
    form = on_true_cells(form, terms)
    degrees: dict[str, int] = {}
    for integral in form.integrals():
        kind = integral.integral_type()
        degrees[kind] = max(degrees.get(kind, 1), _degree(integral.integrand(), terms, degree))
    form = ufl.Form(
        [
            integral.reconstruct(
                with_real_branches(integral.integrand()),
                metadata={"quadrature_degree": degrees[integral.integral_type()]}
                | integral.metadata(),
                subdomain_data=terms.sides
                if integral.integral_type() == "exterior_facet"
                and integral.subdomain_data() is None
                else None,
            )
            for integral in form.integrals()
        ]
    )
    return with_common_tags(form, terms)


def varies(expression: Expr) -> bool:
    """Whether the expression has data that change within a cell."""
    return any(
        isinstance(terminal, ufl.SpatialCoordinate)
        or (isinstance(terminal, ufl.Coefficient) and terminal.ufl_element().embedded_superdegree)
        for terminal in traverse_unique_terminals(expression)
    )


def _degree(integrand: Expr, terms: Terms, degree: int) -> int:
    if varies(integrand) or not terms.domain.affine:
        return data_degree(degree)
    exact = 2 * degree
    if terms.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        return min(exact, estimate_total_polynomial_degree(apply_algebra_lowering(integrand)))
    return exact


def is_affine(form: Form, constants: Collection[object]) -> bool:
    """Whether the form is of degree one at most in these constants together."""
    return all(degrees_in(i.integrand(), constants) <= {0, 1} for i in form.integrals())


def of_error(
    form: Form, arguments: Collection[Expr], exact: Expr, computed: Expr
) -> list[Integral]:
    """The form's integrals with exact − computed in place of these arguments."""
    integrals = []
    for integral in form.integrals():
        # These forms have only jumps on interior facets. The exact solution's are on interfaces.
        interface = isinstance(integral.subdomain_data(), InterfaceTags)
        smooth = integral.integral_type() == "interior_facet" and not interface
        error = -computed if smooth else exact - computed
        integrals.append(
            integral.reconstruct(ufl.replace(integral.integrand(), dict.fromkeys(arguments, error)))
        )
    return integrals
