"""The limits in the table of features that depend on the case. Each gives a reason, or ""."""

from dataclasses import replace

import ufl
from ufl.corealg.traversal import traverse_unique_terminals

from dgstudy.errors import StudyError
from dgstudy.measures.estimators.estimator import why_no_estimator
from dgstudy.meshes.cells import CELLS
from dgstudy.meshes.partitions import solids
from dgstudy.methods.interface import Method
from dgstudy.methods.partitions import why_not_on_partitions
from dgstudy.results.columns import GOAL
from dgstudy.study.probe import Candidate

CEA_RATIO = "cea_ratio needs a steady problem with problem.exact"
_WARPED = "hanging nodes need flat faces, and those of these hexahedra are warped. Take tetrahedra"


def on_surfaces(c: Candidate) -> str:
    table, recipe, equation = c.table, c.case.recipe, c.table.equation
    if "vector" in equation.fields.values() or equation.order > 1:
        return (
            f"on a surface, fields must be scalar and equations of second order at most, and "
            f"{equation.name} is not. Take a flat mesh"
        )
    if table.point_sources or c.measure.points:
        return (
            "a point of the surface need not lie on its cells. Remove problem.point_sources and "
            "measure.points"
        )
    sources = {equation.key("source", name) for name in equation.primal}
    if (
        "exact" in table.data
        and sources - table.data.keys()
        and not (recipe.radii or recipe.surface)
    ):
        return (
            "the source depends on the surface's curvature, which the cells do not give. Give "
            'problem.source, or a level set, as in surface = "x^2 + y^2 + z^2 - 1"'
        )
    return ""


def on_partitions(c: Candidate) -> str:
    def works(method: Method) -> bool:
        degree = method.degrees_on(c.case.recipe.cell)[0]
        arguments = {key: method.fixed.get(key, axis.default) for key, axis in method.axes.items()}
        other = replace(c, case=replace(c.case, method=method, degree=degree, arguments=arguments))
        return c.case.recipe.cell in method.cells and not _needs_conformity(other)

    if not (reason := _needs_conformity(c)):
        return ""
    known = ", ".join(method.name for method in c.methods if works(method)) or "none"
    return (
        f"{c.case.method.name} cannot run on a mesh with hanging nodes, polygons or a degree for "
        f"each cell, because {reason}. Methods that can: {known}"
    )


def on_adapted_partitions(c: Candidate) -> str:
    name, cell = c.case.method.name, c.case.recipe.cell
    hp = c.case.cycle and c.case.cycle.strategy == "hp"
    if (CELLS[cell].simplex and not hp) or not (reason := _needs_conformity(c)):
        return ""
    if CELLS[cell].simplex:
        return (
            f'sweep.strategy = "hp" gives each cell its own degree, which {name} cannot have, '
            f'because {reason}. Take a DG method such as sipg, or strategy = "h"'
        )
    return (
        f"sweep.adapt refines {cell} cells with hanging nodes, where {name} cannot run, because "
        f"{reason}. Take simplices, or a DG method such as sipg"
    )


def _needs_conformity(c: Candidate) -> str:
    if c.problem and c.problem.model.lower_bound is not None and c.case.cycle:
        return "a lower bound holds at nodes"
    return why_not_on_partitions(c.forms, c.layout) if c.forms and c.layout else ""


def of_changing_operator(c: Candidate) -> str:
    if not (c.forms and c.forms.a and c.layout):
        return ""
    problem, lifting = c.layout.problem, c.forms.lifting
    mass = problem.added_time_term
    terms = [mass if c.forms.test is None else ufl.inner(mass, c.forms.test)]
    for form in (c.forms.a, *([lifting.term, lifting.equation.lhs] if lifting else [])):
        terms += [integral.integrand() for integral in form.integrals()]
    if not any(node is problem.t for term in terms for node in traverse_unique_terminals(term)):
        return ""
    return (
        "this needs a steady problem, or an operator that does not depend on t. Take t out of "
        "the coefficients, or remove it"
    )


def of_estimator(c: Candidate) -> str:
    columns = {"estimator", *(GOAL if c.measure.goal else ["effectivity"])}
    for name in sorted(columns & {*c.case.axes, *c.case.parameters}):
        return f"it would overwrite the column {name}. Rename that axis"
    if c.measure.goal:  # whose estimate needs only the method's forms
        return ""
    reason = why_no_estimator(c.forms, c.layout) if c.forms and c.layout else ""
    return reason and f"{c.case.method.name} has no error estimator, as {reason}"


def of_adaptivity(c: Candidate) -> str:
    recipe, given = c.case.recipe, c.case.recipe.given
    if not c.table.loaded:
        return (
            "the problem has no data, so there is no error to refine for. Give exact, source or "
            "boundary values"
        )
    if given and given.order > 1:
        return (
            "curved cells cannot be refined, because the file does not hold the true boundary. "
            "Save the mesh with order 1"
        )
    if "Q" in c.spaces and not CELLS[recipe.cell].simplex:
        return 'cells with hanging nodes carry polynomials of total degree. Remove space = "Q"'
    if CELLS[recipe.cell].dim == 3 and recipe.has_parents:
        return "in 3D the first mesh must be conforming, without agglomerates or hanging nodes"
    if recipe.cell == "hexahedron":
        if recipe.periodic:
            return "periodic hexahedra cannot have hanging nodes. Take tetrahedra"
        try:
            solids.require_flat(given or recipe.coarsest())
        except StudyError:
            return _WARPED
        if recipe.perturbation:
            return _WARPED
    return of_estimator(c)
