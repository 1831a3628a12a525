"""An audit of a method names the term that is wrong, with its line and its repair."""

import pytest
from ufl import avg, dot, grad, jump

import dgstudy
from dgstudy.testing import assert_sound


@dgstudy.method("elliptic")
def one_sided(s, sigma):
    u, v = s.arguments("DG")
    n = s.problem.n
    a, L = s.galerkin(u, v)
    for F in s.facets():
        tested = sigma / F.h * F.jump(v) - dot(F.mean(grad(v)), F.n)
        a += tested * F.jump(u) * F.measure
        L += tested * F.data * F.measure
        if F.interior:
            a -= dot(avg(grad(u)), n("+")) * v("+") * F.measure
        else:
            a -= dot(grad(u), n) * v * F.measure
    return dgstudy.Forms(a, L, s.rates())


@dgstudy.method("elliptic")
def wrong_sign(s, sigma):
    u, v = s.arguments("DG")
    n = s.problem.n
    a, L = s.galerkin(u, v)
    for F in s.facets():
        tested = sigma / F.h * F.jump(v) - dot(F.mean(grad(v)), F.n)
        a += tested * F.jump(u) * F.measure
        L += tested * F.data * F.measure
        if F.interior:
            a += dot(avg(grad(u)), jump(v, n)) * F.measure
        else:
            a -= dot(grad(u), n) * v * F.measure
    return dgstudy.Forms(a, L, s.rates())


@pytest.mark.parametrize(
    ("method", "term", "line", "repair"),
    [
        (one_sided, "−{∇u}·n⁺ v⁺ dS", 20, "takes the test function from one side only"),
        (wrong_sign, "{∇u}·[v n] dS", 36, "has the wrong sign"),
    ],
)
def test_the_audit_of_a_method_names_the_term(method, term, line, repair):
    with pytest.raises(AssertionError) as raised:
        assert_sound(method, mesh="interval", sigma=20)
    assert "not consistent on the interior facets" in str(raised.value)
    assert f"{term} of a (test_terms.py, line {line}) {repair}" in str(raised.value)
