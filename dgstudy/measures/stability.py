"""The constants of the theory for a study's method: which forms and norms they are taken from."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl import grad, inner, sym

from dgstudy.discrete.interpolation import interpolated
from dgstudy.discrete.problem import DiscreteProblem
from dgstudy.discrete.system import System
from dgstudy.errors import CaseError, DataError
from dgstudy.fenicsx.spaces import collapse
from dgstudy.fenicsx.types import Expr, Form
from dgstudy.measures import approximation
from dgstudy.measures.spectra import penalty, quotients, saddle
from dgstudy.problems.expressions import rigid_motions
from dgstudy.problems.facets import Facets

type Columns = dict[str, float]


class Stability:
    """With a multiplier, all but `inf_sup` and `condition` concern u's block. Collective."""

    def __init__(self, d: DiscreteProblem) -> None:
        if d.nonlinear:
            raise DataError("measure.constants are those of linear problems. Leave them out")
        self._d = d
        mixed = len(d.layout.elements) > 1
        self._space, places = collapse(d.space, 0) if mixed else (d.space, ...)
        self._u, self._v = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        constrained = d.essential.constrained[places]
        nodes = np.flatnonzero(constrained[:: self._space.dofmap.bs]).astype(np.int32)
        self._bcs = [fem.dirichletbc(fem.Function(self._space), nodes)] if d.essential.bcs else []
        self._known: dict[object, Columns | CaseError] = {}

    def measure(self, name: str, system: System) -> Columns:
        """The constant's columns; none if it has no meaning for the method."""
        d, u, v, bcs = self._d, self._u, self._v, self._bcs
        match name:
            case "condition":
                return self._once(name, d.a, lambda: self._condition(system))
            case _ if not d.layout.plain:
                return {}
            case "coercivity" | "continuity":
                function = getattr(quotients, name)
                return self._once(name, self._a, lambda: function(self._a, self._norm, bcs))
            case "sigma_min" if "sigma" in d.knobs:
                return self._once(
                    name, self._a, lambda: self._sigma_min(system), ignored=d.knobs["sigma"]
                )
            case "inf_sup" if d.mixed:
                return self._once(name, self._b, self._inf_sup)
            case "poincare":
                return self._once(
                    name, None, lambda: self._ratio(inner(u, v), inner(grad(u), grad(v)), False)
                )
            case "korn" if d.problem.shape == (d.problem.dimension,):
                strain = inner(sym(grad(u)), sym(grad(v)))
                return self._once(
                    name, None, lambda: self._ratio(inner(grad(u), grad(v)), strain, True)
                )
            case "cea_ratio":
                return {name: self._cea_ratio()}
        return {}

    def _once(
        self,
        name: str,
        form: Form | None,
        compute: Callable[[], Columns | float],
        ignored: object = None,
    ) -> Columns:
        """Compute again only if one of the form's Constants has changed."""
        values = [
            np.asarray(c.value).tobytes()
            for c in (form.constants() if form else ())
            if c is not ignored
        ]
        key = (name, *values)
        if key not in self._known:
            try:
                result = compute()
                self._known[key] = result if isinstance(result, dict) else {name: float(result)}
            except CaseError as error:
                self._known[key] = error.with_traceback(None)
        if isinstance(known := self._known[key], CaseError):
            raise CaseError(str(known))
        return known

    def _block(self, trial: Expr, test: Expr) -> Form:
        """`a` with u's space for the trial function, and one part's for the test function."""
        d, (name,) = self._d, self._d.layout.multipliers
        tested = d.problem.named(test) if test is self._v else {name: test}
        whole = [d.layout.whole(fields) for fields in (tested, d.problem.named(trial))]
        form = ufl.replace(d.a, dict(zip(d.a.arguments(), whole, strict=True)))
        return ufl.algorithms.expand_derivatives(form)

    @cached_property
    def _a(self) -> Form:
        return self._block(self._u, self._v) if self._d.mixed else self._d.a

    @cached_property
    def _b(self) -> Form:
        return self._block(self._u, ufl.TestFunction(self._multipliers))

    @cached_property
    def _multipliers(self) -> fem.FunctionSpace:
        return collapse(self._d.space, 1)[0]

    @cached_property
    def _jumps(self) -> Form:
        """Σ_F ∫ [u][v]/h_F, for a space that needs it to control its jumps."""
        d = self._d
        if d.forms.penalty is None and d.forms.strong and not d.layout.elements[0].discontinuous:
            return ufl.Form([])
        terms = d.forms.penalised
        jump = d.problem.principal().jump if d.problem.has_principal else Facets.jump
        facets = d.setting.facets(terms.size if terms else "volume")
        jumps = (inner(jump(F, self._u), jump(F, self._v)) / F.h * F.measure for F in facets)
        return sum(jumps, ufl.Form([]))

    def _form(self, integrand: Expr, jumps: bool = True) -> Form:
        return self._d.complete(
            integrand * self._d.setting.dx + (self._jumps if jumps else ufl.Form([]))
        )

    @cached_property
    def _norm(self) -> Form:
        u, v = self._u, self._v
        second = inner(grad(grad(u)), grad(grad(v))) if self._d.problem.equation.order == 2 else 0
        return self._form(inner(u, v) + inner(grad(u), grad(v)) + second)

    def _functions(self, expressions: Sequence[Expr]) -> list[fem.Function]:
        functions = [fem.Function(self._space) for _ in expressions]
        for function, expression in zip(functions, expressions, strict=True):
            interpolated(function, {0: expression})
        return functions

    def _free(self, rotations: bool) -> list[fem.Function]:
        """The null space of the gradient, or of its symmetric part."""
        problem, terms = self._d.problem, self._d.problem.terms
        if problem.strong_data():
            return []
        if rotations:
            return self._functions(rigid_motions(terms.x, terms.one, True))
        shape = problem.shape
        units = [ufl.unit_vector(i, *shape) for i in range(*shape)] if shape else [terms.one]
        return self._functions([terms.one * unit for unit in units])

    def _ratio(self, top: Expr, bottom: Expr, korn: bool) -> float:
        forms = (
            self._form(top, jumps=korn),
            self._form(bottom, jumps=self._d.problem.equation.order == 1),
        )
        return quotients.largest_ratio(*forms, self._bcs, self._free(rotations=korn))

    def _sigma_min(self, system: System) -> float:
        d = self._d
        if not d.is_affine(["sigma"]):
            raise CaseError("the method's form is not linear in sigma")
        safe = d.trace.auto(float(d.knobs["epsilon"])) if d.forms.penalised else None
        kernel = self._functions(system.findings.motions)
        return penalty.sigma_min(self._a, d.knobs["sigma"], self._bcs, kernel, safe)

    def _inf_sup(self) -> Columns:
        p, q = ufl.TrialFunction(self._multipliers), ufl.TestFunction(self._multipliers)
        mass = self._form(inner(p, q), jumps=False)
        seminorm = self._form(inner(grad(self._u), grad(self._v)))
        found = saddle.inf_sup(self._b, seminorm, mass, self._bcs, self._free(rotations=False))
        return {"inf_sup": float(found.value), "spurious_modes": int(found.spurious_modes)}

    def _condition(self, system: System) -> float:
        d = self._d
        kernel = [fem.Function(d.space) for _ in system.unknowns.kernel]
        for function, mode in zip(kernel, system.unknowns.kernel, strict=True):
            d.store(mode, function)
        return quotients.condition(d.a, d.essential.bcs, kernel)

    def _cea_ratio(self) -> float:
        d = self._d
        assert d.problem.exact
        exact, computed = d.problem.u(d.problem.exact), d.problem.u(d.fields)
        return approximation.cea_ratio(self._norm, exact, computed, self._bcs)
