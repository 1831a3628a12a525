"""The report's statement of the problem: what is typeset, and what is left out."""

import math
import re
from pathlib import Path
from xml.etree import ElementTree

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from pages import Page, sweep_of
from studies import study
from synthetic_results import results_of

import dgstudy
from dgstudy.errors import StudyError
from dgstudy.formulas.mathml import Typesetter
from dgstudy.formulas.parser import parse
from dgstudy.report import mathematics
from dgstudy.report.page import write_report
from dgstudy.report.statement import statement
from dgstudy.report.sweep import Sweep
from dgstudy.report.wording import GREEK


def read(mathml):
    """As one reads it: braces stand for what the layout groups, and a gap for a product."""

    def text(node):
        parts = [text(child) for child in node]
        layout = {"mfrac": "{%s}/{%s}", "msup": "%s^{%s}", "msub": "%s_%s", "msqrt": "√{%s}"}
        if node.tag in layout:
            return layout[node.tag] % tuple(parts)
        if node.tag == "mspace":
            return " "
        return {"mtable": "; ", "mtr": "&"}.get(node.tag, "").join(parts) + (node.text or "")

    return text(ElementTree.fromstring(mathml)).replace("\N{NO-BREAK SPACE}", " ")


@pytest.mark.parametrize(
    ("formula", "reading"),
    [
        ("exp(x)*sin(2*pi*y)", "exp(x) sin(2 π y)"),
        ("(x^2 + y^2)^(1/3)", "(x^{2}+y^{2})^{{1}/{3}}"),
        ("-x^2 + (-x)^2 - (x - y)", "−x^{2}+(−x)^{2}−(x−y)"),
        ("-x*y/2", "−{x y}/{2}"),
        ("2*3*x*(1/2)", "2·3 x·{1}/{2}"),
        ("nu*k1/sqrt(abs(x[1]))", "{ν k_1}/{√{|y|}}"),
        ("1e-8^2 + 6.283185307179586^x", "(10^{−8})^{2}+(2π)^{x}"),
        ("where(x < 0, 1, where(y >= 1, 2, 3))", "{1& if x<0; 2& if y≥1; 3& otherwise "),
        ("a-b+c-d+f-g+h-i+j-k", "a−b+c−d+f−g+h−i+j−k"),
        ("ufl.max_value(x, np.log(y))", "max(x,ln(y))"),
    ],
)
def test_a_formula_is_set_as_it_was_written(formula, reading):
    assert read(Typesetter(GREEK).formula(formula)) == reading


FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "2", "0.5", "1e-07", "pi"]),
    lambda inner: (
        st.builds("({}){}({})".format, inner, st.sampled_from("+-*/^"), inner)
        | st.builds("{}({})".format, st.sampled_from(["-", "sin", "sqrt"]), inner)
    ),
    max_leaves=8,
)


@given(FORMULAS)
def test_what_is_read_off_the_page_has_the_value_of_the_formula(formula):
    point = {"x": 0.7, "y": 1.3}
    try:
        value = parse(formula, point, "").value(point)
    except StudyError:
        value = math.nan
    assume(math.isfinite(value))
    reading = read(Typesetter(GREEK).formula(formula))
    again = reading.replace(" ", "*").translate(str.maketrans("{}", "()"))
    assert parse(again, point, "").value(point) == pytest.approx(value, rel=1e-6), reading


def stated(planned):
    """Each line of the statement by its name, without solving anything."""
    plan = planned._plan
    run = {"study": plan.resolved, "defaults": plan.defaults, "identity": plan.identity}
    summaries = {f"the equation {plan.equation.name}": plan.equation.summary}
    return lines(sweep_of({"n": [4]}, summaries=summaries, **run))


def lines(sweep):
    facts = [fact for _, facts in statement(sweep) for fact in facts]
    return {fact.name: read(fact.mathml) if fact.mathml else fact.text for fact in facts}


@pytest.mark.parametrize(
    ("problem", "method", "equation"),
    [
        ({"diffusion": 1}, "cg", "−Δu=f"),
        ({"diffusion": "1 + x", "reaction": 2}, "cg", "−div(K∇u)+cu=f"),
        ({"final_time": 1, "capacity": 2}, "cg", "capacity {∂u}/{∂t}−Δu=f"),
        (
            {"equation": "transport", "advection": [1, 0], "final_time": 1},
            "upwind",
            "{∂u}/{∂t}+b·∇u=f",
        ),
        (
            {"equation": "stokes", "stress": "symmetric"},
            "taylor-hood",
            "−div(2μ sym ∇u)+∇pressure=f,div u=0",
        ),
        ({"equation": "navier-stokes"}, "taylor-hood", "−Δu+(u·∇)u+∇pressure=f,div u=0"),
        ({"equation": "biharmonic"}, "c0ip", "Δ^{2}u=f"),
    ],
)
def test_the_equation_has_the_terms_of_the_study_and_no_others(problem, method, equation):
    source = ["1", "0"] if method == "taylor-hood" else 1
    steps = {"steps": 2} if "final_time" in problem else {}
    assert stated(study({"source": source, **problem}, method=method, n=4, **steps))[""] == equation


def test_a_setting_is_shown_unless_it_is_at_its_default():
    problem = {"exact": "x^2", "boundary": {"xmax": "neumann"}}
    mesh = {"cell": "triangle", "diagonal": "right", "shape": "l-shape"}
    shown = stated(study(problem, mesh, method=["ldg", "hdg"], n=4, tau=2))
    assert shown["exact"] == "u=x^{2}" and shown["boundary.xmax"] == "neumann"
    kept = {"equation", "", "exact", "boundary.xmax", "cell", "shape", "method", "n", "tau"}
    assert set(shown) == kept


def test_a_users_default_counts_and_not_that_of_a_built_in_axis_of_its_name():
    @dgstudy.method("elliptic")
    def mine(s, sigma=10.0, theta=1.0):
        return dgstudy.Forms(*s.galerkin(*s.arguments("Lagrange")))

    assert not {"sigma", "theta"} & set(stated(study({"exact": "x"}, method=mine, n=4)))
    shown = stated(study({"exact": "x"}, method=mine, n=4, sigma="auto", theta=0.5))
    assert (shown["sigma"], shown["theta"]) == ("auto", "0.5")


def test_a_folder_of_the_first_release_is_stated_likewise():
    results = dgstudy.Results.load(Path(__file__).parents[1] / "stored" / "format-1-box")
    shown = lines(Sweep(results, typeset=True))
    assert shown[""] == "−div(K∇u)=f" and shown["diffusion"] == "K=ν"
    assert not {"sigma", "errors", "paraview", "kind", "boundary.default"} & set(shown)


@pytest.mark.parametrize(
    "text", ["Two species react where they meet, at a rate k = 1", "Heat", r"-\Delta u = f"]
)
def test_a_docstring_that_is_no_equation_stays_text(text):
    assert mathematics.equation(text) == ""


@given(st.text("<>&\"'=^_²∂/ uft(,"))
def test_no_docstring_brings_markup_of_its_own(text):
    if mathml := mathematics.equation(text):
        assert all(re.fullmatch("m[a-z]+", e.tag) for e in ElementTree.fromstring(mathml).iter())


def test_the_page_holds_the_mathematics_and_a_long_formula_as_text(tmp_path):
    problem = {"equation": "elliptic", "exact": "x/2", "source": " + ".join(["x"] * 300)}
    results = results_of({"n": [4]}, study={"problem": problem})
    page = Page(write_report(results, tmp_path).read_text(encoding="utf-8"))
    assert page.tags.count("math") == 2 and "mfrac" in page.tags
    assert problem["source"] in page.text
