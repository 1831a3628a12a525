"""Examining a problem's data, with the equation's own checks or else with general ones."""

import numpy as np
import ufl

from dgstudy.errors import CaseError, DataError, ProblemDataError
from dgstudy.fenicsx.scalar import Scalar
from dgstudy.fenicsx.types import Element, Expr
from dgstudy.finding import Cause, Finding
from dgstudy.problems import checks, nonlinear, point_sources, walls
from dgstudy.problems.coupling import require_fitting_regions
from dgstudy.problems.expressions import combination, rigid_motions
from dgstudy.problems.findings import Findings
from dgstudy.problems.interface import Fields
from dgstudy.problems.laws.inspection import inspect_law
from dgstudy.problems.pairing import probe
from dgstudy.problems.problem import Problem
from dgstudy.problems.time_derivative import steady_part
from dgstudy.quadrature.sampling import Points, Sampler, in_cells, on_facets

type _SampledTerms = list[tuple[Expr, list[Points]]]


def inspect(problem: Problem, element: Element, mixed: bool) -> Findings:
    """Data that change in time are examined at two times, ending at the final one. Collective."""
    terms, times = problem.terms, [0.0]
    if final := terms.number("final_time"):
        times = [*times * bool(problem.exact and problem.has_initial), 0.37 * final, final]
    require_fitting_regions(problem)
    notes: list[Finding] = []
    gap = 0.0
    for t in times:
        terms.set(terms.values, t)
        guess = nonlinear.choose_typical(problem)
        try:
            list(point_sources.located(problem))
            findings = _of_coefficients(problem, problem.frozen, element, mixed)
            walls.require_periodic(problem)
        except DataError as error:
            guessed = any(map(terms.table.holds_solution, error.keys))
            raise ProblemDataError(f"{error}{guess * guessed}") from None
        except CaseError as error:  # a formula is not finite
            raise type(error)(f"{error}{guess}") from None
        checks.compare_with_exact(problem.frozen, findings)
        if findings.notes:
            notes, gap = findings.notes, findings.gap
    findings.gap = gap
    findings.notes = [*notes, *(Finding(Cause.GEOMETRY, kink) for kink in walls.kinks(problem))]
    findings.remarks += [*nonlinear.remarks(problem), *point_sources.remarks(problem)]
    findings.remarks += problem.pairing.remarks(bool(problem.model.energy))
    findings.irregular |= bool(problem.impulse)
    if problem.anchored:
        findings.motions, findings.coupled = [], []
        findings.balance_unchecked &= bool(findings.floating)
    return findings


def faults_at_solution(problem: Problem, solution: Fields, element: Element, mixed: bool) -> str:
    """What would have been refused in the coefficients, had the solution been known. Collective."""
    try:
        _of_coefficients(problem, Problem(problem.terms, problem.u(solution)), element, mixed)
    except CaseError as error:
        return f"at the computed solution, {error}"
    return ""


def _of_coefficients(problem: Problem, frozen: Problem, element: Element, mixed: bool) -> Findings:
    checks.require_finite(problem)
    own = frozen.model.inspect
    if law := frozen.model.law:
        return inspect_law(frozen, law)
    findings = own(element, mixed) if own else _in_general(problem, mixed)
    for name, capacity in frozen.capacities.items() if problem.in_time else ():
        if capacity.ufl_shape:  # the matrix of a complex number, which has no sign
            capacity = ufl.inner(capacity, capacity)
        if (least := checks.span(problem, problem.typically(capacity))[0]) < 0:
            key = problem.equation.key("capacity", name)
            raise DataError(f"problem.{key} may not be negative, but reaches {least:.3g}", key)
        findings.stiff |= least == 0
    return findings


def _in_general(problem: Problem, mixed: bool) -> Findings:
    """Nothing is known of the equation, so no fast path may assume that it is well posed."""
    findings = Findings(definite=False, suits_multigrid=False)
    if problem.model.flux is not None and not problem.model.volume:
        _require_flux(problem)
    for name, constraint in problem.constraints.items() if problem.exact else ():
        message = f"problem.exact misses the constraint of {name} by {{gap}}"
        checks.require_constraint(problem, constraint, message)
    zero = {name: ufl.zero(*shape) for name, shape in problem.shapes.items()}
    findings.motions = _free_combinations(problem, walls.admissible(problem, _candidates(problem)))
    for name in problem.equation.multipliers if mixed else ():
        if not problem.shapes[name] and _is_free(problem, zero | {name: problem.terms.one}):
            findings.floating.append(name)
    if problem.interfaces:
        findings.coupled = _coupled_modes(problem, findings.floating, mixed)
    steady = bool(findings.coupled or (findings.motions and not problem.in_time))
    findings.balance_unchecked = problem.has_given_load and (steady or bool(findings.floating))
    return findings


def _require_flux(problem: Problem) -> None:
    """A flux that is not the strong form's would give a method for another equation."""
    dimension = problem.dimension
    entries = np.random.default_rng(0).uniform(1, 2, (*problem.shape, dimension, dimension))
    hessian = ufl.as_tensor((entries + entries.swapaxes(-1, -2)).tolist())
    fields = probe(problem)
    gap, rest = (problem.at(e, fields) for e in (problem.beside_flux(hessian), problem.rest))
    scale = checks.magnitude(problem, rest) + checks.magnitude(problem, problem.flux(fields) or 0.0)
    if checks.magnitude(problem, gap - rest) > 1e-9 * scale:
        raise DataError(
            f"{problem.equation.label}: its strong form is not −div(flux) plus terms without "
            "second derivatives. Check the flux's sign and its coefficients"
        )


def _candidates(problem: Problem) -> list[Expr]:
    """The constants and rotations of each primal field."""
    zero, one = problem.named(ufl.zero(*problem.shape)), problem.terms.one
    middle = ufl.as_vector(problem.terms.domain.bounds.mean(axis=0).tolist())
    x = (problem.x - middle) / float(np.ptp(problem.terms.domain.bounds, axis=0).max())

    def modes(name: str) -> list[Expr]:
        shape = problem.shapes[name]
        if shape == x.ufl_shape and problem.equation.fields[name] == "vector":
            return rigid_motions(x, one, True)
        return [one * ufl.unit_vector(i, *shape) for i in range(*shape)] if shape else [one]

    return [
        problem.u(zero | {name: mode}) for name in problem.equation.primal for mode in modes(name)
    ]


def _responses(problem: Problem, fields: Fields) -> list[np.ndarray]:
    """Samples of all that must vanish for a mode of the null space, each kind by itself."""
    inside: list[Points] = [in_cells(problem.mesh, 2)]
    if problem.nonlinear:
        return _sampled(_linearised(problem, fields, inside))
    terms = [(problem.strong_form(fields), inside)]
    terms += [(problem.at(c, fields), inside) for c in problem.constraints.values()]
    for b in problem.boundaries:
        points = on_facets(problem.mesh, 2, b.part.facets)
        value = problem.boundary_value(b.kind, fields, b.alpha)
        if b in problem.slip:  # which the motions follow already, and which takes up any multiplier
            value = ufl.as_ufl(problem.flux(problem.named(problem.u(fields))))
        terms.append((value, points))
    for interface, conditions in problem.interfaces.items():
        points = problem.terms.regions.points(interface)
        terms += [(problem.at(c, fields), points) for c in conditions.values()]
    # The strong form does not see a flux that jumps between cells.
    if (
        problem.has_interface
        and (flux := problem.flux(problem.named(problem.u(fields)))) is not None
    ):
        terms.append((flux, inside))
    return _sampled(terms)


def _linearised(problem: Problem, mode: Fields, inside: list[Points]) -> _SampledTerms:
    """How the terms change along a mode. A flux that changes with a constant moves the solutions
    away from it, but leaves a family of them, as the sum of the equations does not hold it."""
    step, base = ufl.variable(Scalar(problem.mesh)), probe(problem)
    moved = {name: base.get(name, 0 * value) + step * value for name, value in mode.items()}
    flux, u = problem.flux(moved), problem.u(mode)
    slope = problem.terms.gradient(u)
    constant = checks.magnitude(problem, u) > 0 and checks.magnitude(problem, slope) == 0
    conserved = constant and flux is not None and not problem.model.volume
    terms = [(problem.at(problem.rest, moved) if conserved else problem.strong_form(moved), inside)]
    terms += [(problem.at(c, moved), inside) for c in problem.constraints.values()]
    for b in problem.boundaries:
        if b not in problem.slip:
            value = problem.boundary_value(b.kind, moved, b.alpha)
            natural = conserved and b.kind not in problem.equation.essential
            value -= ufl.dot(flux, problem.n) if natural else 0 * value
            terms.append((value, on_facets(problem.mesh, 2, b.part.facets)))
    for interface, conditions in problem.interfaces.items():
        points = problem.terms.regions.points(interface)
        terms += [(problem.at(c, moved), points) for c in conditions.values()]
    return [
        (ufl.diff(term + step * problem.terms.zeros(term.ufl_shape), step), on)
        for term, on in terms
    ]


def _sampled(terms: _SampledTerms) -> list[np.ndarray]:
    return [np.concatenate([Sampler(term)(p).ravel() for p in points]) for term, points in terms]


def _is_free(problem: Problem, fields: Fields) -> bool:
    return not any(problem.mesh.comm.allgather(any(r.any() for r in _responses(problem, fields))))


def _free_combinations(problem: Problem, candidates: list[Expr]) -> list[Expr]:
    """Those that solve the problem without data. However small a term is, it counts."""
    responses = [_responses(problem, problem.named(c)) for c in candidates]
    return [combination(weights, candidates) for weights in _free_weights(problem, responses)]


def _coupled_modes(problem: Problem, floating: list[str], mixed: bool) -> list[Fields]:
    """The rest of the null space, such as one constant in the pressures of two regions."""
    zero = {name: ufl.zero(*shape) for name, shape in problem.shapes.items()}
    candidates = [zero | problem.named(c) for c in _candidates(problem)]
    primal = len(candidates)
    for name in problem.equation.multipliers if mixed else ():
        if not problem.shapes[name] and name not in floating:
            candidates.append(zero | {name: problem.terms.one})
    responses = [_responses(problem, c) for c in candidates]
    if problem.in_time:  # in which only a field without a derivative may be free
        inside, growth = [in_cells(problem.mesh, 2)], ufl.exp(problem.t)
        equations = problem.strong_form(problem.symbols), *problem.constraints.values()
        in_time = [e - steady_part(e) for e in (*equations, problem.added_time_term)]
        for c, own in zip(candidates, responses, strict=True):
            growing = {name: growth * value for name, value in c.items()}
            own += _sampled([(problem.at(term, growing), inside) for term in in_time])
    free = _free_weights(problem, responses)
    if not problem.in_time:  # those without a multiplier are the motions
        rows, sizes, _ = np.linalg.svd(free[:, primal:], full_matrices=False)
        free = rows.T[sizes > 1e-8 * np.abs(free).max(initial=0)] @ free
    return [{n: combination(w, [c[n] for c in candidates]) for n in zero} for w in free]


def _free_weights(problem: Problem, responses: list[list[np.ndarray]]) -> np.ndarray:
    """A row for each combination of the candidates in which their responses cancel."""
    comm, gram = problem.mesh.comm, np.zeros((len(responses),) * 2)
    if not responses:
        return gram
    for kind in zip(*responses, strict=True):
        products = comm.allreduce(np.array(kind) @ np.array(kind).T)
        gram += products / (products.max() or 1.0)
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, vectors = comm.bcast(tuple(np.linalg.eigh(gram / np.outer(scale, scale))))
    return (vectors / scale[:, None]).T[values < 1e-14]
