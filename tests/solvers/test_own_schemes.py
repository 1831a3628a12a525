"""A user's tableau. The orders and the stability are those in Hairer and Wanner's books."""

from math import sqrt

import pandas as pd
import pytest
from studies import study, table

import dgstudy
from dgstudy import StudyError
from dgstudy.cli import main
from dgstudy.solvers.time.conditions import order_of
from dgstudy.solvers.time.properties import properties_of, tableaux_of
from dgstudy.solvers.time.schemes import SCHEMES
from dgstudy.solvers.time.stability import StabilityFunction
from dgstudy.solvers.time.tableau import Tableau

G, D, LOBATTO = (3 + sqrt(3)) / 6, 1 - sqrt(2) / 2, [1 / 6, 2 / 3, 1 / 6]
W = sqrt(2) / 4
crouzeix = dgstudy.scheme("crouzeix", [[G], [1 - 2 * G, G]], [1 / 2, 1 / 2], order=3)
tr_bdf2 = dgstudy.scheme("tr-bdf2", [[], [D, D], [W, W, D]])
hammer = dgstudy.scheme("hammer", [[], [1 / 3, 1 / 3]], [1 / 4, 3 / 4])
kutta = dgstudy.scheme("kutta", [[], [1 / 2], [-1, 2]], LOBATTO, [0, 1 / 2, 1])
lobatto_a = dgstudy.scheme("lobatto-a", [[], [5 / 24, 1 / 3, -1 / 24], LOBATTO])
lobatto_b = dgstudy.scheme("lobatto-b", [[1 / 6, -1 / 6], [1 / 6, 1 / 3], [1 / 6, 5 / 6]], LOBATTO)
lobatto_c = dgstudy.scheme("lobatto-c", [[1 / 2, -1 / 2], [1 / 2, 1 / 2]])
midpoints = dgstudy.scheme(
    "midpoints", [[], [0, 1 / 2]], [0, 1], A_explicit=[[], [1 / 2]], b_explicit=[0, 1]
)
# The order, the stage order, and whether it is A-stable, L-stable and stiffly accurate.
OWN = {
    crouzeix: (3, 1, True, False, False),
    tr_bdf2: (2, 2, True, True, True),
    hammer: (3, 2, False, False, False),
    kutta: (3, 1, False, False, False),
    lobatto_a: (4, 3, True, False, True),
    lobatto_b: (4, 1, True, False, False),
    lobatto_c: (2, 1, True, True, True),
    midpoints: (2, 1, True, False, False),
}
MILD = {"exact": "sin(3*t + 1)*(1 + x^2)", "final_time": 1, "diffusion": 1e-3, "reaction": 1}
long = pytest.mark.long


@pytest.mark.parametrize("s", OWN, ids=lambda s: s.name)
def test_order_and_stability_are_computed(s):
    assert (s.order, s.stage_order, s.a_stable, s.l_stable, s.stiffly_accurate) == OWN[s]


@pytest.mark.parametrize("name", [name for name in SCHEMES if tableaux_of(SCHEMES[name])])
def test_a_built_in_tableau_meets_the_conditions_of_its_order_and_no_more(name):
    scheme, tableaux = SCHEMES[name], tableaux_of(SCHEMES[name])
    assert order_of(tableaux)[0] == scheme.order
    assert properties_of(scheme).stage_order == {"radau3": 2, "radau5": 3, "gauss4": 2}.get(name, 1)
    function = StabilityFunction.of(tableaux[0])
    assert function.is_l_stable == name.startswith(("sdirk", "radau", "imex"))
    assert function.is_a_stable != tableaux[0].is_explicit


def test_four_gauss_points_give_order_eight():
    inner, outer = (sqrt(3 / 7 + sign * 2 / 7 * sqrt(6 / 5)) / 2 for sign in (-1, 1))
    nodes = [0.5 - outer, 0.5 - inner, 0.5 + inner, 0.5 + outer]
    assert order_of([Tableau.collocating(nodes)])[0] == 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"A": [[], [1 / 2], [0, 1]], "b": LOBATTO, "order": 3},
            r"order 2, not 3: b·\(A c\) is 0.0833333333333, but order 3 needs 1/6 = 0.1666",
        ),
        (  # the implicit midpoint rule and Heun's scheme, each of order 2
            {"A": [[], [0, 0.5]], "b": [0, 1], "order": 2}
            | {"A_explicit": [[], [1]], "b_explicit": [0.5, 0.5]},
            r"b·c_explicit is 1, but order 2 needs 1/2",
        ),
        ({"A": [[], [0.6667]], "b": [0.25, 0.75]}, "0.500025.* rounded decimals"),
        ({"A": [[], [1]], "b": [1, 1]}, "the sum of b is 2"),
        ({"A": [[1]], "b": [0.5, 0.5]}, "b has 2 weights, but A 1 rows"),
        ({"A": [[0.5], [1, 0, 0]]}, "2 rows, but one has 3 entries"),
        ({"A": [0.5]}, "row 1 of A must be a list"),
        ({"A": [["one"]]}, "finite real numbers"),
        ({"A": []}, "a row for each stage"),
        ({"A": [[1]], "c": [0.5]}, "row 1 of A adds up to 1, but its node in c is 0.5"),
        ({"A": [[0.5, 0.5], [0.5, 0.5]]}, "singular"),
        ({"A": [[1]], "A_explicit": [[1]]}, "zero on and above its diagonal"),
        ({"A": [[1]], "A_explicit": [[], [1]]}, "1 rows, but A_explicit 2"),
    ],
)
def test_a_faulty_tableau_is_told_what_is_wrong(arguments, message):
    with pytest.raises(StudyError, match=f'^scheme "mine": .*{message}'):
        dgstudy.scheme("mine", **arguments)


@pytest.mark.parametrize("method", ["cg", "sipg"])
@pytest.mark.parametrize(
    "capacity", [1, pytest.param("1 + t + x", marks=long), pytest.param("1 + u^2", marks=long)]
)
def test_each_reaches_its_order(method, capacity):
    sweep = {"method": method, "scheme": list(OWN), "n": 3, "degree": 2, "steps": [32, 64]}
    rows = table(MILD | {"capacity": capacity}, "interval", **sweep)
    rates = rows.query("steps == 64").set_index("scheme").rate_u_L2
    assert [s.name for s in OWN if not rates[s.name] > s.order - 0.15] == []


@long
@pytest.mark.parametrize("capacity", [1, "1 + t"])
def test_a_flow_converges_at_the_stage_order_at_least(capacity):
    flow = {"equation": "stokes", "exact": ["y^2*sin(t)", "x^2*exp(t)"], "final_time": 1}
    flow |= {"exact_pressure": "x*cos(2*t)", "capacity": capacity}
    schemes = [crouzeix, tr_bdf2, lobatto_a, lobatto_c, midpoints]
    rows = table(flow, method="taylor-hood", n=3, scheme=schemes, steps=[16, 32])
    last = rows.query("steps == 32")
    # Lobatto IIIA with three stages has a pressure of order 2 only (Jay, 1993).
    assert list(last.expected_pressure_L2) == [1, 2, 2, 1, 1]
    assert (last.rate_pressure_L2 > last.expected_pressure_L2 - 0.2).all()
    assert (last.rate_u_L2 > [s.stage_order - 0.2 for s in schemes]).all()


def test_a_released_name_is_taken_and_a_later_one_yields():
    def planned(name):
        mine = dgstudy.scheme(name, [[1]])
        return study(MILD, "interval", method="cg", n=3, scheme=mine, steps=2)._plan

    assert planned("rk4").cases[0].scheme.order == 1
    with pytest.raises(StudyError, match='two schemes are called "bdf2"'):
        planned("bdf2")


def test_a_scheme_from_a_file_is_stored_and_may_not_change(tmp_path, capsys):
    file, toml, out = tmp_path / "mine.py", tmp_path / "study.toml", tmp_path / "out"
    file.write_text('import dgstudy\ntheta = dgstudy.scheme("theta", [[1]], [1])')
    keys = "\n".join(f"{key} = {value!r}" for key, value in MILD.items())
    toml.write_text(
        f'[problem]\nequation = "elliptic"\n{keys}\n[mesh]\ncell = "interval"\n[sweep]\n'
        'method = "cg"\nn = 3\ndegree = 2\nsteps = 8\nscheme = ["theta", "euler"]'
    )
    command = ["run", str(toml), "--methods", str(file), "--out", str(out), "--no-report"]
    assert main(command) == 0
    mine, euler = pd.read_csv(out / "results.csv").error_u_L2
    assert mine == pytest.approx(euler, rel=1e-10)
    assert [copy.read_text() for copy in out.rglob("mine.py")] == [file.read_text()]
    assert main(["reproduce", str(out), "--methods", str(file)]) == 0
    file.write_text(file.read_text().replace("[[1]]", "[[0.6]]"))
    assert main(command) != 0
    assert "the scheme theta" in capsys.readouterr().err
