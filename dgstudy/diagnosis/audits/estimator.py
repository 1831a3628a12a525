"""Whether each part of a user's error estimator has the power of h that the energy norm has.

A box that shrinks with its cells, its data and a discrete function multiplies the squared energy
norm by its size to the power d − 2k, for an equation of order 2k. Each part of a reliable and
efficient η² does the same, once the terms of lower order have faded. The effectivity index cannot
show this, as a part that is too small hides behind the others.
"""

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from dgstudy.diagnosis.audits.systems import AuditedMethod, AuditOutcome, BoxSystem
from dgstudy.errors import CaseError
from dgstudy.fenicsx.types import Integral
from dgstudy.finding import Cause
from dgstudy.measures.errors.error_norms import weighted
from dgstudy.measures.estimators.estimator import own_integrals

_SCALES = (2.0**-6, 2.0**-8)  # against the box on which the terms of highest order begin to lead
_ALLOWED = 0.4  # in the power of h in η², where the least slip is 1/2
_ROUND_OFF = 1e-24  # in a square, against the largest part
# A continuous function has only its flux jump, and a piecewise constant only its value.
_PROBES = {"flux": ("Lagrange", 1), "solution": ("DG", 0)}
_CELLS, _FACETS = "the cells", "the interior facets"


def estimator(method: AuditedMethod) -> AuditOutcome | None:
    """None unless the method or its equation brings an estimator."""
    box, elliptic = method.boxes.resolved()
    d = next(method.series(box)).d
    if d.forms.estimator is None and d.problem.model.estimator is None:
        return None
    further = any(unknown.counterpart for unknown in d.layout.unknowns)
    if further or d.nonlinear or not (elliptic and d.problem.has_principal):
        raise CaseError("the right powers of h are known only for linear elliptic primal forms")
    box = replace(box, n=method.boxes.sizes[0])
    large, small = (_parts(method.on(replace(box, scale=box.scale * s))) for s in _SCALES)
    right = d.problem.dimension - 2 * d.problem.equation.order
    excess = {
        place: math.log(size / small[place], _SCALES[0] / _SCALES[1]) - right
        for place, size in large.items()
        if place in small
    }
    wrong = {place: power for place, power in excess.items() if abs(power) > _ALLOWED}
    if not wrong:
        return AuditOutcome("passed", "each part of the estimator has the right power of h")
    if len(excess) > 1 and all(abs(power - 2) < _ALLOWED for power in excess.values()):
        return AuditOutcome("passed", "the estimator has the powers of h of an error in L2")
    lost = "efficient" if min(wrong.values()) < 0 else "reliable"
    cures = (f"by h^{round(-2 * power) / 2:g} on {place}" for place, power in wrong.items())
    note = f"the estimator is not {lost}, as it has a wrong power of h. Multiply η² "
    return AuditOutcome("failed", note + " and ".join(cures), Cause.ESTIMATOR, ("estimator",))


def _parts(discrete: BoxSystem) -> dict[str, float]:
    """η² for rough discrete functions, by the place of its terms, unless they vanish."""
    d, problem = discrete.d, discrete.problem
    kinds = {b.part.ds.subdomain_id(): f"the {b.kind.title()} boundary" for b in problem.boundaries}
    groups: dict[str, list[Integral]] = defaultdict(list)
    for integral in own_integrals(d):
        inside = {"cell": _CELLS, "interior_facet": _FACETS}.get(integral.integral_type())
        groups[inside or kinds.get(integral.subdomain_id(), "the boundary")].append(integral)
    constants = list(ufl.Form(groups.get(_CELLS, [])).constants())
    space = fem.functionspace(problem.mesh, ("DG", 0, (len(groups) + 1,)))
    tests = list(ufl.TestFunction(space))[:-1]
    form = d.compiled(d.complete(weighted(list(groups.values()), tests)))
    sizes: dict[str, float] = {}
    for jumping, element in _PROBES.items():
        rough = fem.Function(fem.functionspace(problem.mesh, (*element, problem.shape or None)))
        rough.x.array[:] = np.random.default_rng(0).standard_normal(len(rough.x.array))
        d.store(discrete.vector_of(problem.named(rough)) * discrete.primal)
        totals = np.abs(fem.assemble_vector(form).array.reshape(-1, len(groups) + 1).sum(axis=0))
        for place, total in zip(groups, totals, strict=False):
            if place == _FACETS and d.layout.elements[0] not in ufl.H1:
                place = f"the jump of the {jumping} across {place}"
            sizes.setdefault(place, float(total))
    discrete.reset()
    # Without the source or second derivatives, the cells have terms of lower order alone.
    if d.degree < 2 * problem.equation.order and not problem.uses("source", constants):
        sizes.pop(_CELLS, None)
    return {place: size for place, size in sizes.items() if size > _ROUND_OFF * max(sizes.values())}
