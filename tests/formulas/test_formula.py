import math

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from dgstudy import StudyError
from dgstudy.formulas.parser import parse
from dgstudy.formulas.tree import unparse

VALUES = {"x": 0.7, "y": -1.3, "lambda": 2.0, "nu": 0.25}


def value(text):
    return parse(text, VALUES, "problem.exact").value(VALUES)


def combined(parts):
    return st.one_of(
        st.builds("{}{}{}".format, parts, st.sampled_from([" + ", " - ", "*", "/", "**"]), parts),
        st.builds("{}({})".format, st.sampled_from(["", "-", "sin", "exp", "abs", "atan"]), parts),
        st.builds("-{}".format, parts),
    )


ARITHMETIC = st.recursive(st.sampled_from(["x", "y", "pi", "2.", "0.5", "3.", "1e-2"]), combined)


@given(ARITHMETIC)
@settings(max_examples=400)
def test_formulas_agree_with_pythons_arithmetic(text):
    try:
        expected = eval(text, vars(math) | VALUES)
        parse(text.replace("x", "0.7").replace("e0.7p", "exp").replace("y", "(-1.3)"), (), "")
    except (ArithmeticError, TypeError, ValueError):  # some part is not a real number
        assume(False)
    assert value(text) == pytest.approx(expected, rel=1e-9, abs=1e-12)
    assert value(text.replace("**", "^")) == value(text)
    assert value(unparse(parse(text, VALUES, "").tree)) == value(text)


PIECES = [*"xyz0123456789.,+-*/^()<>=e \n'\"[]_π²×√\0", "sin(", "where(", " and ", "not ", "9^9"]


@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=25).map("".join))
@settings(max_examples=1500)
def test_any_text_gives_a_number_or_a_study_error(text):
    try:
        assert isinstance(value(text), float)
    except StudyError as error:
        assert str(error).startswith("problem.exact: the formula")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -0.49),
        ("2^3^2", 512),
        ("2^-x", 2**-0.7),
        ("lambda*nu", 0.5),
        ("λ·ν", 0.5),
        ("SIN(PI*X)", math.sin(math.pi * 0.7)),
        ("2×π − x²", 2 * math.pi - 0.49),
        ("2ˣ + e⁻ˣ", 2**0.7 + math.exp(-0.7)),
        ("3×10⁻² + √x", 0.03 + 0.7**0.5),
        ("where(0 < x <= 1 and not y > 0, 1, 2)", 1),
        ("where(x > 1 or nu == 0.25, ln(e), 0)", 1),
        ("atan2(y, x) + max(x, y)", math.atan2(-1.3, 0.7) + 0.7),
        ("sin(pi*x[0])*x[ 1 ]**2", math.sin(math.pi * 0.7) * 1.69),
        (
            "ufl.sin(np.pi*x) + math.e + numpy.arctan(1)",
            math.sin(math.pi * 0.7) + math.e + math.pi / 4,
        ),
        ("ufl.conditional(ufl.And(ufl.lt(x[0], 1), Not(ge(y, 0))), 2, 3)", 2),
        ("conditional(Or(gt(x, 1), eq(nu, 1)), 2, 3) + ufl.max_value(x, y)", 3.7),
        (
            "np.where((x > 0) && (y > 0), 1, np.power(2, 3)) + std::fabs(y)*DOLFIN_PI",
            8 + 1.3 * math.pi,
        ),
        (" - ".join(["x"] * 21) + " + 1", 1 - 19 * 0.7),
        ("/".join(["x"] * 21) + "*2", 2 * 0.7**-19),
    ],
)
def test_formulas_are_read_as_mathematics(text, expected):
    assert value(text) == pytest.approx(expected)


def test_pasted_spellings_leave_the_users_names_their_meaning():
    names = {"power": 2, "gt": 3, "np": 5, "e": 7, "n": 11, "ny": 13}
    formula = parse("power*gt*np*e*n*n[1]*np.e", names, "")
    assert formula.value(names) == pytest.approx(30030 * math.e)


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("2x", "2*x"),
        ("2π", "2*pi"),
        ("(x + 1)(x - 1)", "product"),
        ("0,5*x", "point"),
        ("sin(0,5*x)", "point"),
        ("sin x", "sin(x)"),
        ("sin²(x)", "sin(x)^2"),
        ("lamda*x", 'Did you mean "lambda"'),
        ("sine(x)", "unknown function"),
        ("E*x", "[parameters]"),
        ("x/X", "one spelling"),
        ("t*x", "final_time"),
        ("x < 1", "where("),
        ("(x + 1", "close each bracket"),
        ("x/0", "divides by zero"),
        ("__import__('os').system('true')", "unknown function"),
        ("x[3]", "Write x, y and z"),
        ("x[2]", "fewer dimensions"),
        ("x < 1 ? 1 : 2", "where(a, b, c)"),
        ("jnp.sin(x)", "Write names bare"),
        ("np.nu", "Write names bare"),
        ("x.real", "unexpected"),
        ("9^9^9^9", "too large"),
        ("(" * 5000 + "x" + ")" * 5000, "limit of 50"),
        ("-" * 5000 + "x", "limit of 50"),
        ("x + " * 9000 + "x", "limit of 20,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_refusal_names_the_cure(text, cure):
    with pytest.raises(StudyError) as error:
        value(text)
    assert cure in str(error.value)
    assert len(str(error.value)) < 500
