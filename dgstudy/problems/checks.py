"""Checks of a problem's data against each other. All are collective."""

from collections.abc import Iterator, Sequence

import basix
import numpy as np
import ufl

from dgstudy.errors import CaseError, DataError
from dgstudy.fenicsx.mesh import coordinate_map, facets_per_cell
from dgstudy.fenicsx.types import Expr, Operand
from dgstudy.finding import Cause, Finding
from dgstudy.formulas.bounds import round_off
from dgstudy.problems import point_sources
from dgstudy.problems.data import Datum, formulas_in
from dgstudy.problems.findings import Findings
from dgstudy.problems.problem import Problem
from dgstudy.problems.time_derivative import Dt
from dgstudy.quadrature.sampling import (
    Points,
    Sampler,
    cell_facets,
    cells_of,
    extremes,
    in_cells,
    integrals,
    on_facets,
    on_side,
)

AGREEMENT = 1e-7  # relative; data typed with eight digits agree
POLYGON = (
    "the cells only approximate the boundary. Use curved cells of the method's degree, or take "
    "the data from problem.exact"
)


def span(
    problem: Problem, expression: Operand, points: Sequence[Points] = ()
) -> tuple[float, float]:
    """The range of an expression, sampled at `points` or else in every cell."""
    sampler = Sampler(expression)
    values = [sampler.distinct(p).ravel() for p in points or [in_cells(problem.mesh, 2)]]
    return extremes(np.concatenate(values), problem.mesh.comm)


def magnitude(problem: Problem, expression: Operand, points: Sequence[Points] = ()) -> float:
    return float(np.max(np.abs(span(problem, expression, points))))


def require_finite(problem: Problem, degree: int | None = None) -> None:
    """Name a formula that is not finite. With a degree, search wherever its forms look."""
    for label, expression, points in _formulas(problem, degree):
        sampler = Sampler(expression)
        finite = all(np.isfinite(sampler.distinct(p)).all() for p in points)
        if not all(problem.mesh.comm.allgather(finite)):
            raise CaseError(f"{label} is NaN or infinite in part of the domain")


def _formulas(problem: Problem, degree: int | None) -> Iterator[tuple[str, Expr, list[Points]]]:
    terms, mesh = problem.terms, problem.mesh
    inside = [in_cells(mesh, degree or 2)]
    if degree:
        inside += [on_side(mesh, degree, cells_of(mesh), i) for i in range(facets_per_cell(mesh))]
    corners = [Points(mesh, cells_of(mesh), basix.geometry(mesh.basix_cell()))] if degree else []

    def label(datum: Datum) -> str:
        return " or ".join(map(str, formulas_in(datum)))

    for key, datum in terms.table.data.items():
        whole = isinstance(datum, dict)  # each piece counts in its own region only
        for piece in [datum] if whole else formulas_in(datum):
            value = terms.only_on(problem.equation.regions_of(key), terms.expression(piece))
            yield label(piece), problem.typically(value), inside + corners
    for part in terms.parts:
        for formula in (*formulas_in(part.condition.value), *formulas_in(part.condition.alpha)):
            yield str(formula), terms.expression(formula), on_facets(mesh, degree or 2, part.facets)
    if problem.exact and degree:
        derivative = f"a derivative of {label(terms.table.data['exact'])}"
        yield derivative, ufl.grad(problem.u(problem.exact)), inside
        yield f"{derivative} or of a coefficient", problem.typically(problem.source), inside


def compare_with_exact(problem: Problem, findings: Findings) -> None:
    """Note each way in which `exact` fails to solve the problem."""
    findings.cancellation = _cancellation(problem)
    if problem.exact is None:
        return
    terms, mesh, faults, equation = problem.terms, problem.mesh, [], problem.equation
    inside, u = [in_cells(mesh, 2)], problem.u(problem.exact)
    # Data may vanish, so the solution's own size sets their scale, or that of its flux.
    size = flux_size = source_size = magnitude(problem, u)
    if problem.has_given_load and (flux := problem.flux(problem.exact)) is not None:
        flux_size = magnitude(problem, flux) + size * (problem.model.operator is None)
        source_size = flux_size / np.ptp(terms.domain.bounds, axis=0).min()
        if problem.model.wind is not None:
            wind = problem.at(problem.model.wind, problem.exact)
            source_size += magnitude(problem, wind) * magnitude(problem, ufl.grad(u))
    pairs, starting = [], problem.in_time and not terms.values["t"]
    for name in equation.primal:
        key = equation.key("source", name)
        if key in terms.table.data and problem.derives_source:
            given, derived = (
                problem.named(f)[name] for f in (problem.source, problem.derived_source())
            )
            pairs.append((f"problem.{key}", given, derived, inside, source_size))
        if (key := equation.key("initial", name)) in terms.table.data and starting:
            given = problem.named(problem.initial)[name]
            pairs.append((f"problem.{key}", given, problem.exact[name], inside, size))
        if (key := equation.velocities.get(name, "")) in terms.table.data and starting:
            given, pace = problem.named(problem.initial_velocity)[name], terms.number("final_time")
            derived = Dt(problem.exact[name])
            pairs.append((f"problem.{key}", given, derived, inside, size / (pace or 1.0)))
    for b in problem.boundaries:
        if b.given:
            given, derived = b.value, problem.boundary_value(b.kind, problem.exact, b.alpha)
            if b.kind in equation.essential and equation.boundaries[b.kind] != "pair":
                given = problem.boundary_value(b.kind, problem.named(given))  # the part that counts
            points = on_facets(mesh, 4, b.part.facets)
            scale = size if b.kind in equation.essential else flux_size + size * (b in problem.slip)
            if b.kind not in equation.essential:  # the cells' planes miss a surface's own
                scale *= 1 + terms.embedding.mismatch / AGREEMENT
            pairs.append((f"problem.boundary.{b.part.name}", given, derived, points, scale))
    allowed, on_curves = AGREEMENT + findings.noise + 10 * findings.cancellation, []
    for place, given, derived, points, scale in pairs:
        gap = magnitude(problem, given - derived, points)
        if not gap > allowed * (magnitude(problem, given, points) + scale):
            continue
        fault = f"{place} differs by {gap:.2g} from what problem.exact implies"
        if points is inside or not _is_slanted(problem, points):
            faults.append(fault)
        elif magnitude(problem, given - derived, _vertices(points)) < gap / 100:
            findings.notes.append(
                Finding(Cause.GEOMETRY, f"{fault} between the vertices: {POLYGON}")
            )
        else:
            on_curves.append(fault)
            findings.gap = max(findings.gap, gap)
    keys = (*(equation.key("exact", name) for name in equation.fields), *equation.coefficients)
    if any(terms.kinked(terms.table.data.get(key)) for key in keys):
        flux = ufl.grad(u) if equation.order == 2 else problem.flux(problem.exact)
        faults += _jumps(problem, u, flux) if flux is not None else []
    faults += point_sources.misfits(problem)
    if faults:
        fault, findings.gap = " and ".join([*faults, *on_curves]), 0.0
        findings.notes.append(
            Finding(Cause.DATA, f"{fault}, so the errors are not those of the method")
        )
    else:
        findings.notes += [Finding(Cause.DATA, fault) for fault in on_curves]


def _is_slanted(problem: Problem, points: Sequence[Points]) -> bool:
    """Whether these facets may stand for a curve."""
    return magnitude(problem, 1 - sum(n**4 for n in problem.n), points) > 1e-6


def _vertices(rules: Sequence[Points]) -> list[Points]:
    cell = rules[0].mesh.basix_cell()
    corners = [basix.geometry(cell)[facet] for facet in basix.topology(cell)[-2]]
    return [Points(r.mesh, r.cells, corners[i], None, i) for i, r in enumerate(rules)]


def _cancellation(problem: Problem) -> float:
    """The relative round-off of the formula that loses the most digits, if it loses any."""
    terms, equation = problem.terms, problem.equation
    low, high = terms.domain.bounds
    x = np.random.default_rng(0).uniform(low, high, (64, problem.dimension))
    names = terms.values | dict(zip("xyz", x.T, strict=False))
    kinds = ("exact", "source", "initial")
    data = [terms.table.data.get(equation.key(k, n)) for k in kinds for n in equation.primal]
    formulas = [f for datum in data for f in formulas_in(datum) if f.names <= names.keys()]
    losses = [round_off(f.tree, names) * float(np.finfo(float).eps) for f in formulas]
    # A formula that is nothing but round-off stands for zero.
    return max((loss for loss in losses if 1e-14 < loss < 1e-2), default=0.0)


def _jumps(problem: Problem, u: Expr, flux: Expr) -> list[str]:
    """Describe the jumps of the exact solution and of its flux across facets.

    A true jump is the same however near the facet it is taken, and a singularity is not.
    """
    if not magnitude(problem, flux):  # without diffusion, the solution may jump
        return []
    far, near = (_gaps(problem, u, flux, depth) for depth in (1e-7, 1e-10))
    steady = {name: gap for name, gap in near.items() if abs(far.get(name, 0) - gap) < gap / 20}
    return [f"{name} jumps by {gap:.2g} across facets" for name, gap in steady.items()]


def _gaps(problem: Problem, u: Expr, flux: Expr, depth: float) -> dict[str, float]:
    """The largest jumps of the exact solution's and its flux's means over interior facets."""
    mesh = problem.mesh
    cells, facets = cells_of(mesh, ghosts=True), cell_facets(mesh)
    count = np.bincount(facets.ravel())
    if problem.interfaces:  # whose conditions take any jump as their data
        count[problem.terms.regions.on_interfaces(problem.interfaces)] = 0
    gaps = {}
    for name, expression, sign in (
        ("problem.exact", u, -1),
        ("the flux of problem.exact", ufl.dot(flux, problem.n), 1),
    ):
        sampler, sides = Sampler(expression), []
        for side in range(facets.shape[1]):
            on = on_side(mesh, 2, cells, side)
            # Just inside the cell, where abs, min and max have one-sided derivatives.
            middle = basix.geometry(mesh.basix_cell()).mean(axis=0)
            inside = on.reference + depth * (middle - on.reference)
            sides.append(sampler(Points(mesh, cells, inside, None, side)).mean(axis=1))
        values = np.stack(sides, axis=1).reshape(facets.size, sides[0].shape[1])
        if sign > 0 and mesh.topology.dim == 1:  # where a point source makes the flux jump
            ends = Points(mesh, cells, basix.geometry(mesh.basix_cell())).x.ravel()
            for source in point_sources.located(problem):
                values[np.abs(ends - source.points).min(axis=0) < 1e-6 * problem.terms.domain.h] = 0
        order = np.argsort(facets.ravel(), kind="stable")
        shared = values[order[count[facets.ravel()[order]] == 2]]
        gap = extremes(np.abs(shared[::2] + sign * shared[1::2]), mesh.comm)[1]
        if (
            gap
            > max(1e-4, (sign > 0) * problem.terms.embedding.mismatch)
            * extremes(np.abs(values), mesh.comm)[1]
        ):
            gaps[name] = gap
    return gaps


def net(
    problem: Problem, volume: Expr | None, surface: Sequence[tuple[Expr, np.ndarray]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """∫ volume + Σ ∫ surface, the same of the magnitudes, and what quadrature may have missed."""
    mesh = problem.mesh
    inside = [Sampler(volume)] if volume is not None else []
    outside = [(Sampler(integrand), facets) for integrand, facets in surface]
    size = int(np.prod([*inside, *(sampler for sampler, _ in outside)][0].shape))
    # Higher degrees on coarse meshes, where they cost little and the data vary most in a cell.
    low = 2 if problem.terms.domain.pieces > 20000 else 14 if mesh.topology.dim < 3 else 8
    results = []
    for degree in (low, low + 2, low + 6):
        terms = [(s, on) for s, facets in outside for on in on_facets(mesh, degree + 8, facets)]
        terms += [(sampler, in_cells(mesh, degree)) for sampler in inside]
        results.append(integrals(terms, size, mesh.comm))
    total, scale = results[-1]
    return total, scale, 10 * np.max([np.abs(total - other[0]) for other in results], axis=0)


def _balance(problem: Problem) -> float:
    """The relative tolerance of compatibility conditions.

    Data that balance on a curved domain miss by the error of the cells that approximate it.
    """
    curved = 1e-3 if coordinate_map(problem.mesh).degree > 1 else AGREEMENT
    return max(curved, problem.terms.embedding.mismatch**2)


def require_balance(problem: Problem, motions: Sequence[Expr], condition: str) -> None:
    """With no Dirichlet data, the load must do no work on the motions that stay free."""
    if problem.in_time or problem.anchored or not (motions and problem.has_given_load):
        return

    def work(load: Expr) -> Expr:
        # The last entry sets the scale of round-off, where the load is normal to every motion.
        size = ufl.sqrt(ufl.inner(load, load) * sum(ufl.inner(m, m) for m in motions))
        return ufl.as_vector([*(ufl.inner(load, motion) for motion in motions), size])

    surface = [(work(b.value), b.part.facets) for b in problem.boundaries]
    total, scale, doubt = net(problem, work(problem.source), surface)
    for done in point_sources.shares(problem, work):
        total, scale = total + done, scale + np.abs(done)
    total, slack = total[:-1], (doubt + _balance(problem) * scale)[:-1]
    # Motions along slip walls are only as exact as the walls' directions.
    unbalanced = np.abs(total) > slack + (_balance(problem) if problem.slip else 1e-13) * scale[-1]
    if unbalanced.any():
        sums = ", ".join(f"{value:.6g}" for value in np.where(unbalanced, total, 0))
        raise DataError(
            f"problem.source{', problem.point_sources' * bool(problem.impulse)} and "
            f"problem.boundary break the compatibility condition: {condition} "
            f"must be 0, but is {sums}. Balance the data, or give part of the boundary a "
            "dirichlet condition"
        )


def require_positive(problem: Problem, expression: Expr, *keys: str) -> None:
    if not (least := span(problem, expression)[0]) > 0:
        name = " or ".join(f"problem.{key}" for key in keys)
        raise DataError(f"{name} must be positive, but reaches {least:.3g}", *keys)


def require_constraint(problem: Problem, constraint: Expr, message: str) -> None:
    """Raise a DataError with `message` unless the exact solution makes `constraint` vanish."""
    assert problem.exact
    gap = magnitude(problem, problem.at(constraint, problem.exact))
    if gap > 1e-10 * magnitude(problem, ufl.grad(problem.u(problem.exact))):
        raise DataError(message.format(gap=f"{gap:.3g}"))


def boundary_flux(problem: Problem, incompressible: bool) -> float:
    """∫ g·n over a boundary that prescribes it throughout."""
    # |g| sets the scale, since g·n is round-off throughout where the data are tangential.
    surface = [
        (ufl.as_vector([ufl.dot(g, problem.terms.n), ufl.sqrt(ufl.dot(g, g))]), facets)
        for facets, g in [*problem.strong_data(), *((b.part.facets, b.value) for b in problem.slip)]
    ]
    (flux, size), _, (doubt, _) = net(problem, None, surface)
    exact = magnitude(problem, problem.u(problem.exact)) if problem.exact else 0.0
    if incompressible and abs(flux) > doubt + _balance(problem) * size + 1e-14 * exact:
        raise DataError(
            f"problem.boundary: the data have a net flux of {flux:.6g} out of an enclosed, "
            "incompressible domain, where it must be 0. Balance inflow and outflow, or give the "
            "outlet a traction condition"
        )
    return 0.0 if incompressible else float(flux)
