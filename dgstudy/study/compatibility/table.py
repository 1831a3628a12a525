"""What works with what. A pair that this table does not list is refused.

To add a feature, append its entry here, and give it a recipe in tests/study/test_compatibility.py.
That file tests every pair, and writes docs/compatibility.md when it is run as a script.
"""

from dgstudy.results.columns import STEP_LIMIT
from dgstudy.solvers.time.properties import properties_of, tableaux_of
from dgstudy.study.compatibility import limitations, reasons
from dgstudy.study.compatibility.features import Feature, Limitation
from dgstudy.study.probe import Candidate

_KINDS = "discontinuous continuous lifting fluxes traces multipliers"
_WITH_ANY_SCHEME = (
    "advection nonlinearity time periodicity agglomeration degrees eigenvalues constants estimator "
    "adaptivity iteration condensation"
)


def _is_explicit(c: Candidate) -> bool:
    return bool(c.case.scheme and properties_of(c.case.scheme).explicit)


def _needs_explicit_steps(c: Candidate) -> str:
    return reasons.AFTER_STAGES * (not _is_explicit(c))


TABLE = (
    Feature(
        "discontinuous",
        "No unknown in the cells is shared",
        lambda c: c.unknowns and not c.joins_cells,
    ),
    Feature("continuous", "A space joins cells", lambda c: c.joins_cells),
    Feature("lifting", "`Forms.lifting`", lambda c: c.forms and c.forms.lifting),
    Feature(
        "fluxes",
        "A further field in the cells",
        lambda c: any(u.counterpart and not u.on_facets for u in c.unknowns),
    ),
    Feature("traces", "Unknowns on facets", lambda c: any(u.on_facets for u in c.unknowns)),
    Feature(
        "multipliers",
        "It solves for a multiplier",
        lambda c: c.layout and c.layout.multipliers,
    ),
    Feature(
        "advection",
        "The equation has a wind",
        lambda c: c.problem and c.problem.model.wind is not None,
        "problem.advection",
        _KINDS,
    ),
    Feature(
        "nonlinearity",
        "The equation, or a formula, is nonlinear in the solution",
        lambda c: c.problem and c.problem.nonlinear,
        "problem",
        f"{_KINDS} advection",
    ),
    Feature(
        "time",
        "`final_time`",
        lambda c: "final_time" in c.table.numbers,
        "problem.final_time",
        f"{_KINDS} advection nonlinearity",
    ),
    Feature(
        "bounds",
        "An obstacle, or `Model.lower_bound`",
        lambda c: c.problem and c.problem.model.lower_bound is not None,
        "problem",
        "discontinuous continuous lifting fluxes traces advection nonlinearity time",
        {
            "multipliers": Limitation(
                "a lower bound beside a constraint may leave no solution, and no unique "
                "multiplier. Take a method that does not solve for it"
            )
        },
    ),
    Feature(
        "periodicity",
        "`mesh.periodic`",
        lambda c: c.case.recipe.periodic,
        "mesh.periodic",
        f"{_KINDS} advection nonlinearity time bounds",
    ),
    Feature(
        "agglomeration",
        'Agglomerates, polygons, hanging nodes, or `space = "P"`',
        lambda c: c.case.recipe.has_parents or c.case.recipe.total_degree,
        "mesh",
        "lifting fluxes multipliers advection nonlinearity time periodicity",
        reasons.PARTITION,
    ),
    Feature(
        "degrees",
        "A degree for each cell, by `extra_degree`",
        lambda c: c.case.recipe.extra_degree,
        "mesh.extra_degree",
        "lifting fluxes multipliers advection nonlinearity time periodicity agglomeration",
        reasons.PARTITION,
    ),
    Feature(
        "eigenvalues",
        "`measure.eigenvalues`",
        lambda c: c.measure.eigenvalues,
        "measure.eigenvalues",
        f"{_KINDS} advection periodicity agglomeration degrees",
        {
            "nonlinearity": reasons.LINEAR,
            "bounds": reasons.LINEAR,
            "time": Limitation(
                "the operator and the capacity may not depend on t. Take t out of them",
                limitations.of_changing_operator,
                rare=True,
            ),
        },
    ),
    Feature(
        "constants",
        "`measure.constants`, other than `dt_max`",
        lambda c: {*c.measure.constants} - {STEP_LIMIT},
        "measure.constants",
        f"{_KINDS} advection bounds periodicity agglomeration degrees eigenvalues",
        {
            "nonlinearity": reasons.LINEAR,
            "time": Limitation(
                "`cea_ratio` needs a steady problem. Leave it out",
                lambda c: limitations.CEA_RATIO * ("cea_ratio" in c.measure.constants),
                rare=True,
            ),
        },
    ),
    Feature(
        "estimator",
        "`measure.estimator`",
        lambda c: c.measure.estimator,
        "measure.estimator",
        "discontinuous continuous lifting multipliers advection nonlinearity time periodicity "
        "agglomeration degrees eigenvalues constants",
        reasons.ESTIMATOR,
        limitations.of_estimator,
    ),
    Feature(
        "adaptivity",
        "`sweep.adapt`",
        lambda c: c.case.cycle,
        "sweep.adapt",
        "lifting multipliers advection nonlinearity time periodicity agglomeration degrees "
        "eigenvalues constants estimator",
        reasons.ESTIMATOR
        | dict.fromkeys(
            ["discontinuous", "continuous", "traces"],
            Limitation(
                'hanging nodes and `strategy = "hp"` need a method that takes agglomeration and '
                'degrees. Take simplices and `strategy = "h"`',
                limitations.on_adapted_partitions,
                rare=True,
            ),
        ),
        limitations.of_adaptivity,
    ),
    Feature(
        "iteration",
        '`solver.kind = "iterative"`. Where there is no preconditioner, the matrix is factorised',
        lambda c: c.solver.kind == "iterative",
        "solver.kind",
        f"{_KINDS} advection nonlinearity time bounds periodicity agglomeration degrees "
        "eigenvalues constants estimator adaptivity",
    ),
    Feature(
        "condensation",
        "`solver.condense = true`. Where nothing can be eliminated, the whole matrix is solved",
        lambda c: c.solver.condense,
        "solver.condense",
        f"{_KINDS} advection nonlinearity time bounds periodicity agglomeration degrees "
        "eigenvalues constants estimator adaptivity",
        {
            "iteration": Limitation(
                'the preconditioners of kind = "iterative" need the whole matrix. Leave one of '
                "them out, or give solver.options for the condensed system"
            )
        },
    ),
    Feature(
        "stages",
        "An implicit or IMEX Runge–Kutta `scheme`, built in or your own",
        lambda c: c.case.scheme and tableaux_of(c.case.scheme) and not _is_explicit(c),
        "sweep.scheme",
        f"{_KINDS} {_WITH_ANY_SCHEME} bounds",
    ),
    Feature(
        "explicit",
        "An explicit `scheme`, built in or your own",
        _is_explicit,
        "sweep.scheme",
        f"discontinuous continuous lifting {_WITH_ANY_SCHEME} stages",
        {
            **dict.fromkeys(["fluxes", "traces", "multipliers"], reasons.ALGEBRAIC),
            "bounds": Limitation("a bound needs a solve in each step. Take an implicit scheme"),
        },
    ),
    Feature(
        "step-limit",
        "`dt_max`, or the axis `cfl`",
        lambda c: STEP_LIMIT in c.measure.constants,
        "measure.constants",
        f"{_KINDS} {_WITH_ANY_SCHEME} bounds stages explicit",
    ),
    Feature(
        "waves",
        "A second derivative in time",
        lambda c: c.problem and c.problem.in_time and c.problem.time_order == 2,
        "problem.time_derivative",
        f"{_KINDS} {_WITH_ANY_SCHEME} stages explicit step-limit",
        {
            "bounds": Limitation(
                "a wave that meets a bound needs a law of impact to have one solution. Remove the "
                "bound, or the second derivative"
            )
        },
    ),
    Feature(
        "Dt",
        "`dgstudy.Dt` in the equation or in a form",
        lambda c: c.forms and c.forms.time_terms,
        "sweep.method",
        f"{_KINDS} {_WITH_ANY_SCHEME.replace('eigenvalues', '')} bounds stages explicit step-limit "
        "waves",
        {
            "eigenvalues": Limitation(
                "with Dt, the eigenvalues need not be those of the operator against the mass "
                "matrix. Remove final_time to get those"
            )
        },
    ),
    Feature(
        "imex",
        "A scheme that takes some terms explicitly, and the others implicitly",
        lambda c: getattr(c.case.scheme, "explicit", None),
        "sweep.scheme",
        f"{_KINDS} {_WITH_ANY_SCHEME} bounds stages explicit step-limit waves Dt",
    ),
    Feature(
        "conservation",
        "A [conservation law](conservation-laws.md)",
        lambda c: c.problem and c.problem.model.law,
        "problem.equation",
        f"{_KINDS} nonlinearity time periodicity iteration condensation stages explicit "
        "step-limit Dt imex",
        reasons.OF_LAWS
        | dict.fromkeys(
            ["agglomeration", "degrees"],
            Limitation(
                reasons.LAKE,
                lambda c: reasons.LAKE * ("bottom" in c.table.data),
                rare=True,
            ),
        ),
    ),
    Feature(
        "limiter",
        "The axis `limiter`, or `Forms.limiter`",
        lambda c: c.forms and c.forms.limiter,
        "sweep.limiter",
        "discontinuous lifting nonlinearity periodicity iteration condensation explicit "
        "step-limit conservation",
        reasons.OF_LAWS
        | dict.fromkeys(
            ["continuous", "fluxes", "traces", "multipliers", "agglomeration", "degrees"],
            Limitation(
                "a limiter works on one discontinuous polynomial in each cell of a conforming "
                "mesh. Take dg, on such a mesh with one degree and its usual space"
            ),
        )
        | dict.fromkeys(["stages", "imex", "Dt"], Limitation(reasons.AFTER_STAGES))
        | {"time": Limitation(reasons.AFTER_STAGES, _needs_explicit_steps, rare=True)},
        _needs_explicit_steps,
    ),
    Feature(
        "layers",
        "A [Shishkin or Bakhvalov mesh](layers.md)",
        lambda c: c.case.recipe.layer,
        "mesh.layer",
        f"{_KINDS} {_WITH_ANY_SCHEME} bounds stages explicit step-limit waves Dt imex "
        "conservation limiter",
    ),
    Feature(
        "dispersion",
        "`measure.wave`",
        lambda c: c.measure.wave,
        "measure.wave",
        "discontinuous continuous advection nonlinearity time periodicity constants estimator "
        "iteration condensation stages explicit step-limit Dt imex conservation limiter",
        dict.fromkeys(
            [
                *("lifting", "fluxes", "traces", "multipliers", "bounds", "agglomeration"),
                *("degrees", "eigenvalues", "adaptivity", "waves", "layers"),
            ],
            Limitation(
                "a plane wave is followed for a conservation law or transport, in one space on a "
                "mesh that repeats itself. Measure it in a study of its own"
            ),
        ),
    ),
    Feature(
        "regions",
        "[Fields on regions, or interface conditions](regions.md)",
        lambda c: c.table.equation.regions or (c.problem and c.problem.interfaces),
        "problem.equation",
        "discontinuous continuous fluxes multipliers advection nonlinearity time periodicity "
        "iteration condensation stages explicit step-limit waves Dt imex layers",
        reasons.OF_REGIONS,
        lambda c: reasons.POINT_SOURCES * bool(c.table.point_sources and c.table.equation.regions),
    ),
    Feature(
        "surface",
        "Triangles [in 3D](surfaces.md)",
        lambda c: c.case.recipe.is_surface,
        "mesh",
        "discontinuous continuous advection nonlinearity time eigenvalues constants iteration "
        "condensation stages explicit step-limit waves Dt imex",
        {
            name: Limitation(text)
            for text, names in reasons.ON_SURFACES.items()
            for name in names.split()
        },
        limitations.on_surfaces,
    ),
    Feature(
        "goal",
        "`measure.goal`",
        lambda c: c.measure.goal,
        "measure.goal",
        f"{_KINDS} advection nonlinearity periodicity agglomeration degrees eigenvalues constants "
        "adaptivity iteration condensation layers",
        {
            "regions": Limitation(
                "the weights are not interpolated region by region. Remove the goal"
            ),
            "surface": Limitation("the estimate would miss the geometric error. Remove the goal"),
            **dict.fromkeys(
                ["time", "stages", "explicit", "step-limit", "waves", "Dt", "imex"],
                reasons.STEADY_GOAL,
            ),
            **dict.fromkeys(["conservation", "limiter", "dispersion"], reasons.STEADY_GOAL),
            "bounds": Limitation(
                "a goal has no derivative where the contact set moves. Remove the goal"
            ),
            "estimator": Limitation(
                "the goal's indicators fill the column estimator. Leave one of them out"
            ),
        },
        limitations.of_estimator,
    ),
    Feature(
        "complex",
        "[Complex data](complex.md), or a complex equation",
        lambda c: c.problem and c.problem.model.stated,
        "problem",
        "discontinuous continuous lifting fluxes traces advection nonlinearity time periodicity "
        "agglomeration degrees estimator adaptivity iteration condensation stages explicit "
        "step-limit waves Dt layers",
        {
            **dict.fromkeys(
                ["multipliers", "bounds", "conservation", "limiter", "regions"], reasons.ONLY_REAL
            ),
            **dict.fromkeys(["eigenvalues", "constants", "dispersion"], reasons.OF_BOTH_PARTS),
            **dict.fromkeys(
                ["surface", "goal"],
                Limitation(
                    "surfaces and goals are only known to work with real data. State the real and "
                    "the imaginary part as two fields of your own equation"
                ),
            ),
            "imex": Limitation(
                "the terms of a complex equation are not sorted into explicit and implicit ones. "
                "Take an implicit scheme, such as gauss2"
            ),
        },
    ),
)
