"""Every pair in the table of features, on a solution that the space holds.

Run this file as a script to write the manual's page.
"""

import math
from dataclasses import dataclass, field, replace
from functools import wraps
from itertools import combinations, product
from pathlib import Path

import pytest
from studies import study, table
from ufl import dot, grad, max_value

import dgstudy
from dgstudy import Dt, StudyError
from dgstudy.methods.primal.br2 import br2
from dgstudy.methods.primal.cg import cg
from dgstudy.methods.primal.ip import nipg, sipg
from dgstudy.methods.with_flux.hdg import hdg
from dgstudy.methods.with_flux.ldg import ldg
from dgstudy.study.compatibility.features import Feature, limits_of, require_compatible
from dgstudy.study.compatibility.table import TABLE
from dgstudy.study.probe import Candidate

PAGE = Path(__file__).parents[2] / "docs" / "compatibility.md"
FEATURES = [feature.name for feature in TABLE if feature.key]
LIMITS = {
    frozenset([feature.name, other.name]): limit
    for feature in TABLE
    for other, limit in limits_of(feature, TABLE)
}


@dgstudy.method("elliptic")
def mine(s, penalty=40.0):
    """SIPG with upwinding, for a unit diffusion."""
    u, v = s.arguments("DG")
    a, L = s.galerkin(u, v)
    jumps = 0
    for F in s.facets():
        test = penalty / F.h * F.jump(v) - dot(F.mean(grad(v)), F.n)
        if (b := s.problem.advection) is not None:
            b_n = dot(F.mean(b), F.n)
            upwind = abs(b_n) / 2 * F.jump(v) - b_n * F.mean(v)
            test += upwind if F.interior else max_value(-b_n, 0) * v
        a += (F.jump(u) * test - dot(F.mean(grad(u)), F.n) * F.jump(v)) * F.measure
        L += F.data * test * F.measure
        jumps += penalty / F.h * F.jump(u) * F.jump(v) * F.measure
    return dgstudy.Forms(a, L, s.rates(), jumps)


METHODS = {method.name: method for method in (sipg, nipg, br2, ldg, hdg, cg, mine)}
KINDS = {
    "sipg": {"discontinuous"},
    "nipg": {"discontinuous"},
    "br2": {"discontinuous", "lifting"},
    "ldg": {"discontinuous", "fluxes"},
    "hdg": {"discontinuous", "fluxes", "traces"},
    "cg": {"continuous"},
    "mine": {"discontinuous"},
}


@dataclass
class Recipe:
    """What a feature adds to the study of −Δu + 2u = f, with u = growth · (X + Y)."""

    problem: dict = field(default_factory=dict)
    mesh: dict = field(default_factory=dict)
    sweep: dict = field(default_factory=dict)
    measure: dict = field(default_factory=dict)
    solver: dict = field(default_factory=dict)
    source: str = ""  # its term in f
    solution: dict = field(default_factory=dict)  # in place of entries of SOLUTION


SOLUTION = {
    "growth": "1",
    "change": "1",  # its derivative in time
    "X": "x^2 + x*y + 1",
    "X_x": "2*x + y",
    "X_xx": "2",
    "Y": "y^2",
    "Y_yy": "2",
}
RECIPES = {
    "advection": Recipe({"advection": [1, 0]}, source="+ ({growth})*({X_x})"),
    "nonlinearity": Recipe({"reaction": "2 + u"}, source="+ ({u})^2"),
    "time": Recipe(
        {"final_time": 0.5},
        sweep={"steps": 3},
        source="+ {change}*({X} + {Y})",
        solution={"growth": "1 + t"},
    ),
    # The obstacle carries the lower half, with a force of 1.
    "bounds": Recipe(
        {"equation": "obstacle", "obstacle": "{u} - where(y < 0.5, 0, y - 0.5)"},
        source="- where(y < 0.5, 1, 0)",
    ),
    # A spline, whose flux crosses the seam.
    "periodicity": Recipe(
        mesh={"periodic": ["x"]},
        solution={
            "X": "1 + where(x < 0.5, x*(0.5 - x), (x - 0.5)*(x - 1))",
            "X_x": "where(x < 0.5, 0.5 - 2*x, 2*x - 1.5)",
            "X_xx": "where(x < 0.5, -2, 2)",
        },
    ),
    "agglomeration": Recipe(mesh={"agglomerate": 2}),
    "degrees": Recipe(mesh={"extra_degree": "where(x < 0.5, 1, 0)"}),
    # The eigenfunctions 1 and cos πy have the eigenvalues 2 and 2 + π², whatever happens along x.
    "eigenvalues": Recipe({"boundary": {"default": "neumann"}}, measure={"eigenvalues": 2}),
    "constants": Recipe(measure={"constants": ["condition"]}),
    "estimator": Recipe(measure={"estimator": True}),
    # The space holds this spline only once the cells along its knot have been refined.
    "adaptivity": Recipe(
        sweep={"adapt": 12, "theta": 0.99},
        solution={"Y": "where(y < 3/8, 0, (y - 3/8)^2)", "Y_yy": "where(y < 3/8, 0, 2)"},
    ),
    "iteration": Recipe(solver={"kind": "iterative"}),
    "condensation": Recipe(solver={"condense": True}),
    "stages": Recipe(sweep={"scheme": ["sdirk3", "radau3", "gauss4"]}),
    "explicit": Recipe({"final_time": 1e-6}, sweep={"scheme": "ssprk3"}),
    "step-limit": Recipe(measure={"constants": ["dt_max"]}),
    "waves": Recipe({"time_derivative": 2}, solution={"growth": "1 + t + t^2", "change": "2"}),
    "Dt": Recipe(),
    "goal": Recipe(measure={"points": {"tip": [0.3, 0.41]}, "goal": "tip_u"}),
    "complex": Recipe(solution={"Y": "(1 + 2j)*y^2", "Y_yy": "2 + 4j"}),
    # No IMEX scheme is exact unless each of its two parts is constant.
    "imex": Recipe(sweep={"scheme": "imex2"}, solution={"growth": "1", "change": "0"}),
    # With layers at both ends, x = 1/2 stays on facets, as the splines need.
    "layers": Recipe(mesh={"layer": "shishkin", "towards": ["xmin", "xmax"], "layer_width": 0.1}),
}
IN_TIME = {"stages", "explicit", "step-limit", "waves", "Dt", "imex"}


def with_time(features):
    return tuple(dict.fromkeys([*["time"] * bool(IN_TIME & {*features}), *features]))


def with_dt(method):
    """The method, with the term of the time derivative written into its form."""

    @wraps(method.function, assigned=())  # for its axes
    def function(s, **axes):
        made, arguments = [], s.arguments
        s.arguments = lambda *spaces, **named: made.append(arguments(*spaces, **named)) or made[0]
        forms = method.function(s, **axes)
        u, v = (own[0] if isinstance(own, tuple) else own for own in made[0])
        change = Dt(Dt(u)) if s.problem.time_order == 2 else Dt(u)
        return replace(forms, a=forms.a + change * v * s.dx)

    return replace(method, name=f"{method.name}_dt", function=function, equations=("elliptic",))


def study_of(method, features):
    method = with_dt(METHODS[method]) if "Dt" in features else METHODS[method]
    features = with_time(features)

    def merged(name):
        return {k: v for f in features for k, v in getattr(RECIPES[f], name).items()}

    constants = [name for f in features for name in RECIPES[f].measure.get("constants", ())]
    words = SOLUTION | merged("solution")
    if {"periodicity", "agglomeration"} <= {*features}:  # agglomerates straddle the spline's knot
        words |= {"X": "1", "X_x": "0", "X_xx": "0"}
    if {"complex", "adaptivity"} <= {*features}:
        words |= {key: f"1j*{text}" for key, text in RECIPES["adaptivity"].solution.items()}
    if {"waves", "stages"} <= {*features}:  # the stages of sdirk3 hold a line, and no parabola
        words |= {"growth": "1 + t", "change": "0"}
    words["u"] = "({growth})*({X} + {Y})".format(**words)
    source = "2*{u} - ({growth})*({X_xx} + {Y_yy})" + "".join(RECIPES[f].source for f in features)
    problem = {"exact": "{u}", "reaction": 2, "source": source} | merged("problem")
    return study(
        {key: v.format(**words) if isinstance(v, str) else v for key, v in problem.items()},
        {"cell": "triangle"} | merged("mesh"),
        None,
        merged("measure") | {"constants": constants},
        merged("solver"),
        **{
            "method": method if "Dt" in features or method is mine else method.name,
            "n": 4,
            "degree": 2,
        }
        | merged("sweep"),
    )


def is_refused(method, features):
    pairs = map(frozenset, combinations([*KINDS[method], *with_time(features)], 2))
    return any(not LIMITS[pair].rare for pair in pairs if pair in LIMITS)


# The pairs of conservation laws are tested in tests/methods/test_conservation.py.
# Those of regions are in tests/problems/test_regions.py, and of surfaces in test_surfaces.py.
ELLIPTIC = [
    f for f in FEATURES if f not in ("conservation", "limiter", "dispersion", "regions", "surface")
]
PAIRS = [
    *((method, (feature,)) for feature, method in product(ELLIPTIC, KINDS)),
    *(("sipg", pair) for pair in combinations(ELLIPTIC, 2)),
]
SAMPLE = [("mine", ("bounds",)), ("sipg", ("time", "eigenvalues"))]


def case_of(method, features):
    cheap = (method, features) in SAMPLE or is_refused(method, features)
    marks = [] if cheap else [pytest.mark.long]
    return pytest.param(method, features, marks=marks, id="-".join([method, *features]))


@pytest.mark.parametrize(("method", "features"), [case_of(*pair) for pair in PAIRS])
def test_a_pair_is_exact_or_refused_as_the_table_says(method, features):
    if is_refused(method, features):
        with pytest.raises(StudyError, match=r"^[\w.]+: .+\. [A-Z].+\.$"):  # place, cause and cure
            study_of(method, features)
        return
    rows = study_of(method, features).run(progress=False).to_pandas()
    if "adaptivity" in features:
        cycles = rows[rows.status != "skipped"]
        assert cycles.error_u_H1.iloc[0] > 1e-4, list(rows.note)
        rows = cycles[-1:]
    assert set(rows.status) == {"ok"}, list(rows.note)
    assert rows.error_u_L2.max() < 1e-9 and rows.error_u_H1.max() < 1e-8, list(rows.note)
    if "eigenvalues" in features:
        assert list(rows.eigenvalue_1) == pytest.approx([2] * len(rows), rel=1e-8)
        assert list(rows.eigenvalue_2) == pytest.approx([2 + math.pi**2] * len(rows), rel=0.03)
    if "bounds" in features:
        assert 0.5 - 1e-9 <= rows.contact_area[0] < 0.75  # with a share of the next row of cells
    if {"estimator", "adaptivity", "goal"} & {*features}:
        assert rows.estimator.max() < 1e-7
    if "constants" in features:
        assert rows.condition.min() > 1
    if {"explicit", "step-limit"} <= {*features}:
        assert rows.dt_max.min() > rows.dt.max()


def test_most_pairs_work():
    assert sum(not is_refused(*pair) for pair in PAIRS) >= 0.85 * len(PAIRS)


def candidate(method, features):
    plan = study_of(method, features)._plan
    return Candidate(plan.cases[0], plan.probe, plan.measure, plan.solver, (), ())


@pytest.mark.parametrize(
    ("method", "features"), [*((m, ()) for m in KINDS), *(("sipg", (f,)) for f in ELLIPTIC)]
)
def test_features_and_kinds_are_read_off_the_structure(method, features):
    tried = candidate(method, features)
    found = {feature.name for feature in TABLE if feature.found(tried)}
    implied = {"estimator"} if "adaptivity" in features else set()
    implied |= {"stages"} if "imex" in features else set()
    assert found == {*KINDS[method], *with_time(features), *implied}


def test_a_pair_that_the_table_does_not_list_is_refused():
    longer = (*TABLE, Feature("new", "", lambda _: True, "problem.new", "discontinuous"))
    require_compatible([candidate("sipg", ())], longer)
    with pytest.raises(StudyError, match=r"problem\.new: new is not known to work with time"):
        require_compatible([candidate("sipg", ("time",))], longer)
    with pytest.raises(StudyError, match=r"sweep\.method: new is not known to work with lifting"):
        require_compatible([candidate("br2", ())], longer)


def test_each_entry_names_earlier_ones_and_each_of_them_once():
    for index, feature in enumerate(TABLE):
        named = [*feature.works.split(), *feature.limits]
        assert len(named) == len({*named} & {other.name for other in TABLE[:index]}), feature.name


@pytest.mark.long
@pytest.mark.parametrize("method", ["cg", "br2", "hdg"])
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
def test_eigenvalues_in_time_are_those_of_the_steady_twin(method, boundary):
    steady = {"capacity": "1 + x", "boundary": {"default": boundary}}
    evolving = steady | {"final_time": 1, "exact": "t*x"}
    twins = [
        table(problem, "interval", measure={"eigenvalues": 3}, method=method, n=8, **steps)
        .filter(regex="^eigenvalue_")
        .to_numpy()
        for problem, steps in ((steady, {}), (evolving, {"steps": 2}))
    ]
    assert twins[0].size == 3 and twins[1] == pytest.approx(twins[0], rel=1e-9)


INTRODUCTION = """\
# What works with what

An obstacle problem may evolve in time, but it has no eigenvalues. The table says so for every two
features, and for every feature with every kind of method. A study with a pair that does not work is
refused before anything is computed, with the reason and a cure.

The tests run each feature with `sipg`, `nipg`, `br2`, `ldg`, `hdg`, `cg` and a hand-written method,
and every two features with `sipg`, on a solution that the space holds. The error must be round-off.
Conservation laws and limiters are tested with `dg`, and regions with methods of their own.
Surfaces are tested by their rates.
This page is written by `python tests/study/test_compatibility.py`, from the table that dgstudy
itself consults.
"""


def page():
    notes = list(dict.fromkeys(limit.text for limit in LIMITS.values()))

    def cell(one, other):
        if limit := LIMITS.get(frozenset([one, other])):
            return f"{'yes' if limit.rare else '**no**'} ({notes.index(limit.text) + 1})"
        return "yes" * (one != other)

    def grid(head, *rows):
        return "".join(f"| {' | '.join(row)} |\n" for row in (head, ["---"] * len(head), *rows))

    def matrix(columns):
        return grid(["", *columns], *([f, *(cell(f, c) for c in columns)] for f in FEATURES))

    def examples(kind):
        return ", ".join(f"`{m}`" for m in KINDS if kind in KINDS[m] and m != "mine")

    kinds = [kind for kind in TABLE if not kind.key]
    described = ([k.name, k.meaning, examples(k.name) or "`taylor-hood`"] for k in kinds)
    return "\n".join(
        [
            INTRODUCTION,
            "## Features and methods\n",
            "A method's kinds are read off its forms, so yours is treated like a built-in one. It "
            "may be of\nseveral kinds, and then each must work.\n",
            grid(["Kind", "Meaning", "Examples"], *described),
            matrix([kind.name for kind in kinds]),
            "## Two features\n",
            grid(["Feature", "Meaning"], *([f.name, f.meaning] for f in TABLE if f.key)),
            matrix(FEATURES),
            "## Reasons and conditions\n",
            "".join(f"{i}. {text[0].upper()}{text[1:]}.\n" for i, text in enumerate(notes, 1)),
            "[Estimators](estimators.md) and [adaptivity](adaptivity.md) also ask something of the "
            "equation and the mesh.\n",
        ]
    )


def test_the_manual_shows_the_current_table():
    assert PAGE.read_text() == page(), f"Run python {__file__}"


if __name__ == "__main__":
    PAGE.write_text(page())
