"""A smooth incompressible flow, and the rates that stable pairs show for it."""

from studies import finest

from dgstudy.testing import assert_converges

FLOW = {
    "equation": "stokes",
    "exact": ["exp(x)*cos(y) + sin(2*y)", "-exp(x)*sin(y) + x^3"],
    "exact_pressure": "cos(pi*x)*exp(y) + 3",
}


def assert_rates(results, slack):
    """Besides the verdicts, that the expected rates are the design's and are observed."""
    assert_converges(results)
    for _, row in finest(results.to_pandas(), "h").iterrows():
        gain = row.get("epsilon") not in (0, 1)
        for norm, rate in (
            ("u_H1", row.degree),
            ("pressure_L2", row.degree),
            ("u_L2", row.degree + gain),
        ):
            assert row[f"expected_{norm}"] == rate
            assert row[f"rate_{norm}"] > rate - slack, (row.method, norm)
