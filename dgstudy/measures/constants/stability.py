"""The constants of the theory for a study's method: which forms and norms they are taken from."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import grad, inner, sym
from ufl.algorithms import expand_derivatives

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.spaces.interpolation import interpolated
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError, DataError
from dgstudy.fenicsx.ownership import Owner
from dgstudy.fenicsx.spaces import collapse
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.measures.constants import approximation, penalty, quotients, saddle, stability_norms
from dgstudy.measures.constants.blocks import MatrixBlocks, relative_sign
from dgstudy.measures.constants.unknowns import Mask
from dgstudy.methods.interface import PENALTY, SYMMETRY
from dgstudy.problems import checks, walls
from dgstudy.problems.expressions import rigid_motions
from dgstudy.solvers.algebra import (
    combine,
    diagonal,
    eigenproblem,
    size_of,
    submatrix,
    symmetric_part,
)

type Columns = dict[str, float]

_PRODUCTS = 100  # the round-off in a matrix that comes from an elimination, in that of others


class Stability:
    """Collective. docs/constants.md says which block of the form each constant concerns."""

    def __init__(self, d: Discretisation) -> None:
        if d.nonlinear:
            raise DataError("measure.constants are those of linear problems. Leave them out")
        self._d, layout = d, d.layout
        self._test, self._trial = (layout.fields(argument) for argument in d.a.arguments())
        self._u, self._v = (d.problem.u(fields) for fields in (self._trial, self._test))
        self._flux = stability_norms.conforming_flux(layout)
        further = [
            u for u, own in layout.parts() if u.counterpart and own[0] not in layout.constraining
        ]
        names = [u.names[0] for u in further if u.on_facets and u.essential]
        self._traces = [(self._trial[name], self._test[name]) for name in names]
        inside = [u for u in layout.unknowns if u.counterpart and not u.on_facets]
        # Whether a form in u and its trace is left when the other fields are eliminated.
        self._primal = all(u.essential for u in further if u.on_facets) and all(
            len(u.elements) == 1 and u.elements[0].discontinuous for u in inside
        )
        self._noise = _PRODUCTS if inside or d.lifted else d.subspace.round_off
        self._forms = [d.a, *(d.lifted.forms if d.lifted else ())]
        self._stabilised = False  # a stabilisation of the multipliers has been seen
        self._known: dict[object, Columns | CaseError] = {}

    def measure(self, name: str, system: System) -> Columns:
        """The constant's columns; none if it has no meaning for the method."""
        d, once = self._d, partial(self._once, name, system)
        of_penalty = name == PENALTY.threshold
        axis = stability_norms.penalty_axis(d) if of_penalty else name.removesuffix("_min")
        single = d.layout.unknowns[0].names == tuple(d.problem.equation.primal)
        single &= len(d.layout.unknowns[0].elements) == 1
        match name:
            case "condition":
                return once(self._forms, self._condition)
            case "coercivity" | "continuity" if self._flux:
                return once(self._forms, partial(self._of_flux, name))
            case "coercivity" | "continuity" if self._primal:
                return once(self._primal_forms, partial(self._quotient, name))
            case "inf_sup" if self._flux:
                return once([], lambda keep, b, _: self._inf_sup(keep, self._flux_pair(keep, b)))
            case "inf_sup" if d.mixed and self._primal:
                # With a stabilisation, the constant depends on the rest of the form as well.
                forms = self._forms if self._stabilised else self._constraint_forms
                return once(forms, self._of_multipliers)
            case "poincare" | "korn" if single:
                if name == "poincare" or d.problem.shape == (d.problem.dimension,):
                    return once([], lambda *_: self._ratio(korn=name == "korn"))
            case "cea_ratio" if single:
                return {name: self._cea_ratio()}
            case _ if name.endswith("_min") and axis in d.axis_constants and self._primal:
                return once(
                    self._primal_forms, partial(self._threshold, axis), d.axis_constants[axis]
                )
        return {}

    def _once(
        self,
        name: str,
        system: System,
        forms: Sequence[Form],
        compute: Callable[[Owner, MatrixBlocks, System], Columns | float],
        ignored: object = None,
    ) -> Columns:
        """Compute again only if one of the forms' Constants has changed."""
        constants = (c for form in forms for c in form.constants() if c is not ignored)
        key = (name, *(np.asarray(c.value).tobytes() for c in constants))
        if key not in self._known:
            try:
                with eigenproblem(), Owner() as keep:
                    result = compute(keep, MatrixBlocks(system), system)
                self._known[key] = result if isinstance(result, dict) else {name: float(result)}
            except CaseError as error:
                self._known[key] = error.with_traceback(None)
        if isinstance(known := self._known[key], CaseError):
            raise CaseError(str(known))
        return known

    @cached_property
    def _primal_forms(self) -> list[Form]:
        return self._rows(multipliers=False)

    @cached_property
    def _constraint_forms(self) -> list[Form]:
        return self._rows(multipliers=True)

    def _rows(self, multipliers: bool) -> list[Form]:
        """Forms with all the Constants of the multipliers' equations, or of the others."""
        d, layout = self._d, self._d.layout
        if not d.mixed or self._noise == _PRODUCTS:
            return self._forms
        names = (
            u.names for u, own in layout.parts() if (own[0] in layout.constraining) == multipliers
        )
        tested = layout.whole({name: self._test[name] for group in names for name in group})
        return [expand_derivatives(ufl.replace(d.a, {d.a.arguments()[0]: tested}))]

    def _condition(self, keep: Owner, blocks: MatrixBlocks, system: System) -> float:
        free = ~system.unknowns.constrained
        kernel = [mode[free] for mode in system.unknowns.kernel]
        return quotients.condition_of(keep, submatrix(keep, blocks.whole(keep), free, free), kernel)

    @cached_property
    def _norm(self) -> Form:
        return stability_norms.full(self._d, self._u, self._v, self._traces)

    def _quotient(self, name: str, keep: Owner, blocks: MatrixBlocks, system: System) -> float:
        own = self._some(blocks.primal)
        matrix, gram = blocks.reduced(keep, own, own), blocks.assembled(keep, self._norm, own, own)
        if name == "continuity":
            return quotients.continuity_of(keep, matrix, gram)
        return quotients.coercivity_of(keep, matrix, gram, self._noise)

    def _some(self, mask: Mask) -> Mask:
        if not self._d.space.mesh.comm.allreduce(int(mask.sum())):
            raise CaseError("the boundary conditions leave no free unknown")
        return mask

    def _threshold(self, axis: str, keep: Owner, blocks: MatrixBlocks, system: System) -> float:
        d, own = self._d, self._some(blocks.primal)
        if not d.is_affine([axis]):
            raise CaseError(f"the method's form is not linear in {axis}")
        known = d.forms.penalised and axis == PENALTY.name
        safe = d.trace.auto(SYMMETRY.value_in(d.axis_constants)) if known else None
        kernel = [x[own] for x in blocks.vectors(map(d.problem.named, system.findings.motions))]
        return penalty.threshold(
            lambda keep: blocks.reduced(keep, own, own),
            d.axis_constants[axis],
            kernel,
            safe,
            self._noise,
        )

    def _inf_sup(
        self, keep: Owner, pair: saddle.Pair, stabilisation: PETSc.Mat | None = None
    ) -> Columns:
        found = saddle.inf_sup_of(keep, pair, stabilisation)
        return {"inf_sup": float(found.value), "spurious_modes": int(found.spurious_modes)}

    @cached_property
    def _pair_norms(self) -> Form:
        """One form, whose two diagonal blocks are the norms."""
        d, u, v = self._d, self._u, self._v
        if self._flux:
            flux = stability_norms.of_flux(d, self._trial[self._flux], self._test[self._flux])
            return flux + d.complete(inner(u, v) * d.setting.dx)
        seminorm = inner(grad(u), grad(v)) * d.setting.dx + stability_norms.jumps(
            d, u, v, self._traces
        )
        return d.complete(seminorm) + stability_norms.of_multipliers(d)

    def _flux_pair(self, keep: Owner, blocks: MatrixBlocks) -> saddle.Pair:
        q, u = self._some(blocks.auxiliary), blocks.primal
        norms = (blocks.assembled(keep, self._pair_norms, own, own) for own in (q, u))
        constants = [x[u] for x in blocks.vectors(map(self._d.problem.named, self._units()))]
        return saddle.Pair(
            submatrix(keep, blocks.whole(keep), u, q), next(norms), next(norms), [], constants
        )

    def _of_flux(self, name: str, keep: Owner, blocks: MatrixBlocks, system: System) -> Columns:
        pair, q = self._flux_pair(keep, blocks), blocks.auxiliary
        matrix = submatrix(keep, blocks.whole(keep), q, q)
        if name == "continuity":
            return {name: quotients.continuity_of(keep, matrix, pair.stiffness)}
        # The sign of the flux's equation is the method's to choose.
        matrix.scale(np.sign(system.unknowns.sum(float(np.sign(diagonal(matrix)).sum()))) or 1.0)
        value = saddle.coercivity_on_kernel(keep, matrix, pair)
        return {} if value is None else {name: value}

    def _of_multipliers(self, keep: Owner, blocks: MatrixBlocks, system: System) -> Columns:
        d, v, q = self._d, self._some(blocks.primal), blocks.multiplier
        matrix = blocks.reduced(keep, v | q, v | q)
        first, second = v[v | q], q[v | q]
        stiffness, mass = (blocks.assembled(keep, self._pair_norms, own, own) for own in (v, q))
        kernel = [x[v] for x in blocks.vectors(map(d.problem.named, self._free(rotations=False)))]
        scalars = [name for name in d.layout.multipliers if not d.problem.shapes[name]]
        constants = [x[q] for x in blocks.vectors({name: d.problem.terms.one} for name in scalars)]
        pair = saddle.Pair(
            submatrix(keep, matrix, second, first), stiffness, mass, kernel, constants
        )
        corner = submatrix(keep, matrix, second, second)
        if not (size := size_of(corner)):
            return self._inf_sup(keep, pair)
        # What the equation itself has there, as a compressible solid does, is no stabilisation.
        terms = [(-(relative_sign(matrix, second, first) or 1.0), corner)]
        if (own := self._compressibility()).arguments():
            terms.append((-1.0, blocks.assembled(keep, own, q, q)))
        added = symmetric_part(keep, combine(keep, *terms))[0]
        if size_of(added) <= 1e-8 * size:
            return self._inf_sup(keep, pair)
        self._stabilised = True
        if system.findings.schur is not None:  # to the units of the seminorm
            added.scale(1 / checks.magnitude(d.problem, system.findings.schur))
        return self._inf_sup(keep, pair, added)

    def _compressibility(self) -> Form:
        d, problem = self._d, self._d.problem
        alone = {name: self._trial[name] for name in d.layout.multipliers}
        fields = problem.named(ufl.zero(*problem.shape)) | alone
        terms = (
            inner(expand_derivatives(problem.at(constraint, fields)), self._test[name])
            for name, constraint in problem.constraints.items()
            if name in alone
        )
        return d.complete(sum(terms, ufl.zero()) * d.setting.dx)

    def _units(self) -> list[Expr]:
        shape, one = self._d.problem.shape, self._d.problem.terms.one
        return [one * ufl.unit_vector(i, *shape) for i in range(*shape)] if shape else [one]

    def _free(self, rotations: bool) -> list[Expr]:
        """The null space of the gradient, or of its symmetric part."""
        problem, terms = self._d.problem, self._d.problem.terms
        if problem.strong_data():
            return []
        motions = rigid_motions(terms.x, terms.one, True) if rotations else self._units()
        return walls.admissible(problem, motions)

    @cached_property
    def _alone(self) -> tuple[fem.FunctionSpace, list[fem.DirichletBC]]:
        """The space of u by itself, with its constrained unknowns."""
        d = self._d
        space, places = collapse(d.space, 0) if len(d.layout.elements) > 1 else (d.space, ...)
        nodes = np.flatnonzero(d.essential.constrained[places][:: space.dofmap.bs]).astype(np.int32)
        return space, [fem.dirichletbc(fem.Function(space), nodes)] if d.essential.bcs else []

    def _ratio(self, korn: bool) -> float:
        d, (space, bcs) = self._d, self._alone
        u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), d.setting.dx
        jumps, gradient = stability_norms.jumps(d, u, v), inner(grad(u), grad(v)) * dx
        top = gradient + jumps if korn else inner(u, v) * dx
        bottom = inner(sym(grad(u)), sym(grad(v))) * dx if korn else gradient
        bottom += jumps if d.problem.equation.order == 1 else ufl.Form([])
        kernel = []
        for motion in self._free(rotations=korn):
            kernel.append(fem.Function(space))
            interpolated(kernel[-1], {0: motion})
        return quotients.largest_ratio(d.complete(top), d.complete(bottom), bcs, kernel)

    @cached_property
    def _norm_alone(self) -> Form:
        space = self._alone[0]
        return stability_norms.full(self._d, ufl.TrialFunction(space), ufl.TestFunction(space))

    def _cea_ratio(self) -> float:
        d = self._d
        assert d.problem.exact
        exact, computed = d.problem.u(d.problem.exact), d.problem.u(d.fields)
        return approximation.cea_ratio(self._norm_alone, exact, computed, self._alone[1])
