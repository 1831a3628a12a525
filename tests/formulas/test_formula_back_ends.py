"""NumPy, the interval bounds and the compiled forms give a formula the same meaning."""

from contextlib import closing

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from scipy import special
from studies import study, table

from dgstudy import StudyError
from dgstudy.diagnosis.unseen import missed_peak
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.formulas.bounds import bounds
from dgstudy.formulas.mathml import Typesetter
from dgstudy.formulas.parser import parse
from dgstudy.formulas.to_ufl import to_ufl
from dgstudy.formulas.tree import numeric, unparse
from dgstudy.machine.cache import Cache
from dgstudy.machine.team import Team
from dgstudy.runner.case import CaseRunner
from dgstudy.runner.outputs import Outputs

PARTLY_UNDEFINED = [
    *("max(sqrt(x), -1)", "min(2, log(x))", "max(asin(x), acos(x))", "sign(sqrt(x) - 1)"),
    *("where(sqrt(x) < 1, 5, x)", "where(not x^0.5 >= 1, 5, x)", "where(log(x) != 0, 1, 2)"),
    *("max(x^x, -9)", "where(x > 0, sqrt(x), -x*x)", "max(bessel_k(1, x), -1)"),
]
ORDERS = (0, 1, -3, 12, 2 / 3, -1 / 3, 0.5, -2.5, 20.25)


def tree(text):
    return parse(text, ["x"], "test").tree


def compiled(texts, points):
    """By point and formula."""
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1)
    x = dolfinx.fem.Constant(mesh, np.zeros(1))
    space = dolfinx.fem.functionspace(mesh, ("DG", 0, (len(texts),)))
    values = ufl.as_vector([to_ufl(tree(text), {}, x, lambda: x) for text in texts])
    form = compile_form(ufl.inner(values, ufl.TestFunction(space)) * ufl.dx)
    return np.array([dolfinx.fem.assemble_vector(form).array.copy() for x.value[0] in points])


def test_numpy_treats_undefined_values_as_compiled_forms_do():
    x = np.array([-2.5, -0.5, 0.25, 1, 3])
    expected = np.transpose([numeric(tree(text), {"x": x}) for text in PARTLY_UNDEFINED])
    np.testing.assert_allclose(compiled(PARTLY_UNDEFINED, x), expected, rtol=1e-13)


@pytest.mark.parametrize(
    "text", [*PARTLY_UNDEFINED, *(f"bessel_{kind}({n}, x)" for kind in "jyik" for n in ORDERS)]
)
def test_bounds_hold_every_defined_value(text):
    random = np.random.default_rng(0)
    low, width = random.uniform(-4, 8, 200), 10 ** random.uniform(-3, 1, 200)
    values = numeric(tree(text), {"x": low + width * np.linspace(0, 1, 20)[:, None]})
    least, most = bounds(tree(text), {"x": (low, low + width)})
    slack = 1e-12 * np.abs(values)
    assert not ((values < least - slack) | (values > most + slack)).any()


def test_a_maximum_passes_over_an_undefined_argument():
    sources = "max(sqrt(0.25 - x^2), 0)", "where(x < 0.5, sqrt(0.25 - x^2), 0)"
    measure = {"points": {"m": [0.5, 0.5]}, "errors": False}
    rows = [table({"source": source}, measure=measure, method="cg", n=4) for source in sources]
    assert rows[0].m_u[0] == pytest.approx(rows[1].m_u[0], rel=1e-3)


@pytest.mark.parametrize(
    "source",
    [
        "where(sqrt((x-0.37)*(x-0.37) + (y-0.41)*(y-0.41)) < 0.004, 1e6, 1)",
        "where(((x-0.37)*(2*x-0.74)/2 + (0.41-y)*(0.41-y))^0.5 < 0.004, 1e6, 1)",
        "where(sqrt(x*x - 0.74*x + y*y - 0.82*y + 0.305) < 0.004, 1e6, 1)",
        "1 + 1e6*exp(-1e5*(x^2 - 0.74*x + y^2 - 0.82*y + 0.305))",
        "1 + 1e9*max(sqrt(1.6e-5 - (x-0.37)^2 - (y-0.41)^2), 0)",
    ],
)
def test_a_peak_is_found_however_it_is_spelled(source):
    plan = study({"source": source}, method="cg", n=4, degree=1)._plan
    with closing(Team(MPI.COMM_WORLD)) as team, closing(Cache(team)) as cache:
        note = missed_peak(CaseRunner(plan, cache, Outputs(plan, None)).problem(plan.cases[0]), 1)
    place = note.text.partition("has a peak near (")[2].partition(")")[0]
    assert [float(x) for x in place.split(",")] == pytest.approx([0.37, 0.41], abs=0.005)


def test_compiled_bessel_functions_are_scipys():
    x = np.array([1e-10, 1e-4, 0.3, 1, 7.7, 40, 300])
    cases = [(kind, order) for kind in "jyik" for order in ORDERS]
    ours = compiled([f"bessel_{kind}({order}, x)" for kind, order in cases], x)
    expected = np.transpose([getattr(special, f"{kind}v")(order, x) for kind, order in cases])
    np.testing.assert_allclose(ours, expected, rtol=2e-12)


def test_a_manufactured_solution_may_hold_bessel_functions():
    r = "sqrt((x + 0.5)^2 + (y + 0.5)^2)"
    exact = f"bessel_j(2/3, 3*{r}) + bessel_y(0, {r}) + bessel_i(1, {r}) + bessel_k(0, {r})"
    rows = table({"exact": exact}, method="cg", n=[8, 16], degree=1)
    assert np.log2(rows.error_u_L2[0] / rows.error_u_L2[1]) == pytest.approx(2, abs=0.05)


def test_bessel_functions_are_read_written_and_typeset():
    for text in ("ufl.bessel_J(1, x)", "besselj(1, x)", "scipy.special.jv(1, x)"):
        assert unparse(tree(text)) == "bessel_j(1, x)"
    assert "<msub><mi>K</mi><mn>0</mn></msub>" in Typesetter({}).formula("bessel_k(0, x)")
    with pytest.raises(StudyError, match=r"is bessel_j\(0, x\)"):
        tree("j0(x)")
    with pytest.raises(StudyError, match="The order comes first"):
        tree("bessel_j(x, 0)")
