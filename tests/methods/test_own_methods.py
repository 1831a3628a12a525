import sys
import types

import pytest
import ufl
from studies import SMOOTH, run, study, table
from ufl import div, dot, grad, inner

import dgstudy
from dgstudy.declarations.fingerprint import fingerprint
from dgstudy.testing import assert_converges


def penalty_terms(s, u, v, sigma, epsilon, flux=1):
    a, L = s.galerkin(u, v)
    for F in s.facets():
        tested = epsilon * dot(F.mean(grad(v)), F.n) + sigma / F.h * F.jump(v)
        a += (-flux * dot(F.mean(grad(u)), F.n) * F.jump(v) + tested * F.jump(u)) * F.measure
        L += tested * F.data * F.measure
    return a, L


@dgstudy.method("elliptic")
def mine(s, sigma, epsilon, flux=1.0, family="DG"):
    u, v = s.arguments(family)
    a, L = penalty_terms(s, u, v, sigma, epsilon, flux)
    return dgstudy.Forms(a, L, s.rates(symmetric=epsilon == -1), strong=False)


@pytest.mark.long
def test_a_users_method_gives_the_numbers_of_the_built_in_one():
    measure = {"constants": ["sigma_min"]}
    rows = table(
        {"exact": SMOOTH},
        measure=measure,
        method=["ip", mine],
        n=4,
        degree=2,
        epsilon=[-1, 0],
        sigma=["auto", "2*sigma_min"],
    )
    built_in, own = (rows[rows.method == name].reset_index() for name in ("ip", "mine"))
    for column in ("sigma", "sigma_min", "error_u_L2", "expected_u_L2"):
        assert own[column].tolist() == pytest.approx(built_in[column].tolist(), rel=1e-6)


@pytest.mark.long
def test_a_planted_inconsistency_is_caught():
    sweep = {"method": mine, "n": [8, 16, 32], "degree": 2, "sigma": 20}
    assert_converges(run({"exact": SMOOTH}, **sweep, family=["DG", "Lagrange"]))  # and Nitsche's
    with pytest.raises(AssertionError, match=r"(?s)u_L2 is faulty.*not consistent.*rate"):
        assert_converges(run({"exact": SMOOTH}, **sweep, flux=0.5))


@pytest.mark.long
def test_a_method_that_reads_or_bends_a_constant_is_right_for_each_value():
    @dgstudy.method("elliptic")
    def reads(s, root=1.0):
        return dgstudy.Forms(*penalty_terms(s, *s.arguments("DG"), float(root) ** 2, -1))

    @dgstudy.method("elliptic")
    def bends(s, root=1.0):
        return dgstudy.Forms(*penalty_terms(s, *s.arguments("DG"), root * root, -1))

    rows = table(
        {"exact": "sin(x)"},
        "interval",
        method=[reads, bends, "sipg"],
        n=4,
        root=[2, 3, 5],
        sigma=[4, 9, 25],
    )
    assert rows.error_u_L2.tolist() == pytest.approx(rows.error_u_L2[6:].tolist() * 3, rel=1e-9)


@pytest.mark.long
def test_a_stabilised_pair_gets_the_pressures_null_space_and_rates():
    @dgstudy.method("stokes", degrees=[1])
    def stabilised(s, delta=0.1):
        from ufl import CellDiameter

        (u, p), (v, q) = s.arguments("Lagrange", s.element("Lagrange", scalar=True))
        a, L = s.galerkin(u, v)
        a -= (
            p * div(v) + q * div(u) + delta * CellDiameter(s.mesh) ** 2 * inner(grad(p), grad(q))
        ) * s.dx
        return dgstudy.Forms(a, L, {"u_H1": 1, "pressure_L2": 1})

    flow = {"equation": "stokes", "exact": ["sin(y)", "x^3"], "exact_pressure": "exp(x)"}
    assert_converges(run(flow, method=stabilised, n=[8, 16, 32]))


def test_a_method_that_raises_fails_its_own_cases_with_the_place():
    @dgstudy.method("elliptic")
    def broken(s):
        return 1 / 0

    @dgstudy.method("elliptic")
    def swapped(s):
        return dgstudy.Forms(*s.galerkin(*s.arguments("Lagrange"))[::-1])

    @dgstudy.method("elliptic", degrees=1, cells="triangle")
    def faulty(s, fault="affine"):
        u, v = s.arguments("Lagrange")
        a, L = s.galerkin(u, v)
        if fault == "exit":
            raise SystemExit
        a += (u - 1) * v * s.dx if fault == "affine" else 0
        return dgstudy.Forms(a, L, {"L2": 2})

    methods, faults = [broken, swapped, faulty, "cg"], ["affine", "exit", "rates"]
    rows = table({"exact": SMOOTH}, method=methods, n=4, fault=faults)
    assert rows.status.tolist() == ["failed"] * 5 + ["ok"]
    for note, cause in zip(rows.note[2:5], ["belong in L", "sys.exit", '"u_L2"?'], strict=True):
        assert cause in note
    assert "ZeroDivisionError: division by zero (test_own_methods.py, line" in rows.note[0]
    assert "Forms.a must be a bilinear" in rows.note[1]


def test_a_penalty_over_no_facets_is_no_penalty():
    @dgstudy.method("elliptic")
    def bare(s):
        return dgstudy.Forms(*s.galerkin(*s.arguments("Lagrange")), penalty=0)

    rows = table({"exact": SMOOTH}, method=[bare, "cg"], n=4)
    assert rows.error_u_energy[0] == rows.error_u_energy[1]


def test_a_function_that_is_not_declared_is_refused():
    with pytest.raises(dgstudy.StudyError, match="decorate your function"):
        study({"exact": SMOOTH}, method=mine.function, n=4)


def test_the_fingerprint_follows_what_a_method_uses_and_nothing_else():
    def of(source):
        namespace = {"__name__": "__main__"}
        exec(source, namespace)
        return fingerprint(namespace["method"])

    source = "import math\nC = [2]\nn = 4\ndef inner(): return C[0] * math.pi\n"
    source += "def method(s, k=1): return inner() + 3\n"
    assert of(source) == of("# moved\n\n" + source.replace("n = 4", "n = 8"))
    for old, new in (
        ("[2]", "[5]"),
        ("math.pi", "math.e"),
        ("+ 3", "+ 4"),
        ("k=1", "k=2"),
        (" * ", " / "),
    ):
        assert of(source) != of(source.replace(old, new))


@pytest.mark.parametrize(
    "source",
    [
        "def method(s):\n    from weights import C\n    return C",
        "import weights\ndef method(s): return weights._D",
        "from weights import Base\nclass Flux(Base): pass\ndef method(s): return Flux().value()",
        "from weights import Base\ndef method(s): return Base._c",
    ],
)
def test_the_fingerprint_follows_imports_bases_and_private_names(source, monkeypatch):
    def of(value):
        module = types.ModuleType("weights")
        module.__file__ = "weights.py"
        monkeypatch.setitem(sys.modules, "weights", module)
        code = f"C = _D = {value}\nclass Base:\n    _c = {value}\n    def value(self): return C"
        exec(code, vars(module))
        namespace = {"__name__": "__main__"}
        exec(source, namespace)
        return fingerprint(namespace["method"])

    assert of(1) == of(1) != of(100)


def test_half_of_a_whole_number_in_a_branch_is_not_rounded_down():
    @dgstudy.method("elliptic")
    def halved(s):
        u, v = s.arguments("Lagrange")
        a, L = s.galerkin(u, v)
        weight = ufl.conditional(ufl.lt(s.problem.x[0], 2), 1, 3) / 2
        return dgstudy.Forms(a + (weight - 0.5) * u * v * s.dx, L)

    assert table({"exact": "1 + x"}, "interval", method=halved, n=2).error_u_L2[0] < 1e-13
