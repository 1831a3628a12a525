"""`dgstudy audit` on plain DOLFINx scripts: the sound ones pass, and a planted bug is named."""

import re
import runpy
from pathlib import Path

import pytest

import dgstudy
from dgstudy.cli import main

SCRIPTS = {path.stem: path for path in Path(__file__).with_name("scripts").glob("*.py")}
WORDS = {"sipg": ["--exact", "u_exact"], "mixed": ["--exact", "exact", "--", "6"]}
FLUX, TRANSPOSE = "a -= dot(avg(k * grad(u))", "a -= dot(avg(k * grad(v))"
BUGS = {
    "sign": ("sipg", FLUX, "a +" + FLUX[3:], "{k ∇u}·[v n] dS of a (s.py, line 26) has the wrong"),
    "factor": ("sipg", "avg(k * grad(u))", "avg(grad(u))", "line 26) lacks the factor k"),
    "one side": ("sipg", "jump(u) * j", "u('+') * j", "line 28) does not vanish for a continuous"),
    "data": ("sipg", "L -= k *", "# ", "L lacks its counterpart on ds(1)"),
    "tag": ("sipg", "v * ds(2)", "v * ds", "line 30) also acts on ds(1)"),
    "no term": ("sipg", "dx + k * dot(grad(u_e", "dx # ", "on ds(2), where L lacks the"),
    "penalty": ("sipg", "40.0", "1.0", "not coercive: the penalty's least value is"),
    "no flux": ("robin", "dot(grad(exact), n) + ", "", "on the boundary. No change to a single"),
    "source": ("robin", "3 * np.cos", "5 * np.cos", "a source that is 5/3 of what"),
    "robin": ("robin", "+ 4 * exact", "+ exact", "v ds of L (s.py, line 18) lacks a factor 4"),
    "pressure": ("blocks", "- p * div", "+ p * div", "∇·v dx of a (s.py, line 24) has the wrong"),
    "values": ("blocks", "Expression(velocity", "Expression(0.99 * velocity", "0.99 times those"),
    "pair": ("blocks", '"Lagrange", 1', '"DG", 2', "failed (inf-sup)"),
    "mixed": ("mixed", "form -= pot", "form += pot", "has the wrong sign"),
    "reaction": ("nonlinear", "+ uh**3", "- uh**3", "v dx of F (s.py, line 25) has the wrong sign"),
    "step": ("heat", "dt * kappa * dot", "dt * dot", "factor 0.3, which is the value of kappa"),
    "shear": ("elasticity", "inner(2 * mu", "inner(mu", "lacks a factor 2"),
    "downwind": ("transport", "dS + abs", "dS - abs", "takes the value from upwind"),
}


@pytest.fixture
def audit(tmp_path, capsys):
    def run(name, old="", new="", words=None):
        text = SCRIPTS[name].read_text()
        assert old in text
        (tmp_path / "s.py").write_text(text.replace(old, new, 1))
        words = WORDS.get(name, ["--exact", "exact"]) if words is None else words
        status = main(["audit", str(tmp_path / "s.py"), *words])
        return status, "".join(capsys.readouterr())

    return run


@pytest.mark.long_for(*sorted(SCRIPTS.keys() - {"sipg", "robin"}))
@pytest.mark.parametrize("name", sorted(SCRIPTS))
def test_a_sound_script_passes(audit, name):
    status, said = audit(name)
    warned = ", with a warning" * (name == "nonconforming")
    assert (status, said.splitlines()[-1]) == (0, f"The form is sound{warned}."), said


@pytest.mark.long_for(*sorted(BUGS.keys() - {"sign", "penalty", "source"}))
@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_named(audit, bug):
    *change, diagnosis = BUGS[bug]
    status, said = audit(*change)
    assert status == 1 and diagnosis in said, said


@pytest.mark.long
def test_a_form_that_is_not_adjoint_consistent_passes_with_a_warning(audit):
    status, said = audit("sipg", TRANSPOSE, TRANSPOSE.replace("dot", "0.5 * dot"))
    assert status == 0 and "warning (adjoint)" in said and "line 27) lacks a factor 2" in said, said


def test_the_least_penalty_separates_coercive_forms_from_the_others(audit):
    least = float(re.search(r"least value is ([\d.]+)", audit("sipg", words=[])[1])[1])
    statuses = [audit("sipg", "40.0", str(times * least), [])[0] for times in (0.99, 1.01)]
    assert statuses == [1, 0]


@pytest.mark.parametrize(
    ("old", "new", "words", "message"),
    [
        ("", "", ["--exact", "u_ex"], 'no variable "u_ex". Candidates for --exact: exact, f'),
        ("\na = ", "\nlhs = ", [], "Candidates for --a: lhs"),
        ("", "", ["--a", "L"], "L is no bilinear form"),
        ("", "", ["--exact", "exact, exact"], "exact has the shape (2,)"),
        ("square = ", "1 / 0\nsquare = ", [], "ZeroDivisionError"),
        ("square = ", "raise SystemExit(3)\nsquare = ", [], "it exits with 3"),
    ],
)
def test_what_cannot_be_audited_is_bad_input(audit, old, new, words, message):
    status, said = audit("robin", old, new, words)
    assert status == 2 and message in said, said


def test_forms_are_audited_in_python():
    made = runpy.run_path(SCRIPTS["sipg"])
    a, L, exact = made["a"], made["L"], made["u_exact"]
    sound, faulty = dgstudy.audit(a, L, exact), dgstudy.audit(a, L, 2 * exact)
    assert (sound.passed, sound.cause, faulty.passed, faulty.cause) == (
        True,
        "",
        False,
        "inconsistent",
    )
    assert "No change to a single term explains that" in str(faulty)


@pytest.mark.long(on_stacks=True)
@pytest.mark.parametrize("bug", ["tag", "penalty", "pressure", "no term"])
def test_three_ranks_say_what_one_does(audit, python, tmp_path, bug):
    name, *change, _ = BUGS[bug]
    status, said = audit(name, *change)
    words = WORDS.get(name, ["--exact", "exact"])
    done = python("-m", "dgstudy", "audit", tmp_path / "s.py", *words, ranks=3, status=status)
    assert done.stdout == said
