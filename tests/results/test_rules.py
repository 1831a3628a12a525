"""Each verdict rule has a study that gets another verdict without it."""

from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import pytest

from dgstudy.finding import Cause, Finding
from dgstudy.results import adaptive, decay, verdicts
from dgstudy.results.history import Context, FixedError, Sample

TABLES = {
    verdicts: ("BEFORE_RATES", "IF_MET", "IF_SHORT"),
    decay: ("OVER_DEGREES",),
    adaptive: ("OVER_CYCLES",),
}
LOCKING, ROUGH, STEPS, DATA = (
    Finding(cause, f"a finding of {cause}")
    for cause in (Cause.LOCKING, Cause.INTERFACE, Cause.TIME_STEP, Cause.DATA)
)
SHOCK, CONTACT, CENTRAL, ALIASING, CLIPPED = (
    Finding(cause, f"a finding of {cause}")
    for cause in (Cause.SHOCK, Cause.CONTACT, Cause.CENTRAL_FLUX, Cause.ALIASING, Cause.LIMITER)
)
REDUCED = Finding(Cause.ORDER_REDUCTION, "the stage order is lower")
PENALTY = Finding(Cause.UNSTABLE, "the penalty is small")
POLLUTION = Finding(Cause.POLLUTION, "the phase error adds up")
STRETCH = Finding(Cause.NONE, "the cells are stretched")


def falling(first, rates, step=2):
    return list(accumulate(rates, lambda value, rate: value / step**rate, initial=first))


def meshes(*rates, step=2, floor=0.0, relative=0.0, best=None, peak=None, expected=2, **known):
    """Errors with these rates. `best` is its first value and its rates, and `peak` its rates."""
    errors, none = falling(1.0, rates, step), [None] * (len(rates) + 1)
    bests = falling(best[0], best[1:]) if best else none
    peaks = falling(0.5, peak) if peak else none
    samples = [
        Sample(step**-i, error, floor, None, bests[i], relative * error / errors[-1], peaks[i])
        for i, error in enumerate(errors)
    ]
    return lambda: verdicts.judge(samples, Context(expected, best_rate=2, dimension=2, **known))


def degrees(law, count=8, floor=0.0, relative=0.0, **known):
    samples = [Sample(p, law(p), floor, relative=relative) for p in range(1, count + 1)]
    return lambda: decay.judge_decay(samples, Context(count + 1, **known))


def cycles(law, count=20, floor=0.0, relative=0.0, hp=False, expected=2, **known):
    """`law` gives the error from the unknowns, in 2D, where the expected rate is that of 1/dofs."""
    dofs = [50 * 1.3**cycle for cycle in range(count)]
    samples = [Sample(n**-0.5, law(n), floor, relative=relative) for n in dofs]
    return lambda: adaptive.judge_cycles(samples, Context(expected, dimension=2, **known), hp)


# By rule: a study, its verdict, and its first cause.
STUDIES = {
    "refuted": (meshes(2, 2, refutations=(PENALTY,)), "faulty", "unstable"),
    "data_missed": (meshes(2, 2, missed=DATA), "slow", "data"),
    "exceeds_solution": (meshes(2, 2, relative=50), "slow", ""),
    "another_limit": (meshes(2, 2, disagreement=Finding(Cause.NONE, "apart")), "slow", ""),
    "slow_above_round_off": (meshes(1, 1, 0.1, floor=0.24, causes=(LOCKING,)), "slow", "locking"),
    "round_off": (meshes(2, 2, 0.1, floor=0.06), "round-off", ""),
    "grows": (meshes(-3), "slow", ""),
    "no_rate": (meshes(2, 2, expected=None), "unknown", ""),
    "need_not_fall": (meshes(0.001, 0.001, expected=0.001), "unknown", ""),
    "shock": (meshes(1.4, 1.2, 0.6, expected=1, barrier=SHOCK), "ok", "shock"),
    "contact": (meshes(0.9, 0.8, 0.4, expected=2 / 3, barrier=CONTACT), "ok", "contact"),
    "central_flux": (meshes(1, 1, expected=1, barrier=CENTRAL), "ok", "central-flux"),
    "aliasing": (meshes(0.6, 1, 1.4, doubts=(ALIASING,)), "slow", "aliasing"),
    "clipped_extremum": (meshes(1.3, 1.5, 1.7, expected=3, doubts=(CLIPPED,)), "slow", "limiter"),
    "unresolved": (meshes(2, 2, best=(0.9, 0.5, 0.5)), "pre-asymptotic", "coarse"),
    "large_error": (meshes(2, 2, relative=0.5, causes=(LOCKING,)), "slow", "locking"),
    "rough_data": (meshes(1, 0.6, 2, doubts=(ROUGH,), built_in=True), "slow", "interface"),
    "singular_cell": (meshes(2, 2, peak=(1.5, 1.5), built_in=True), "slow", "regularity"),
    "erratic": (meshes(0, 0, 2), "pre-asymptotic", ""),
    "pollution": (
        meshes(3.5, 3, relative=0.01, best=(0.01, 2, 2), delays=(POLLUTION,)),
        "pre-asymptotic",
        "pollution",
    ),
    "better": (meshes(3, 3), "better", ""),
    "met": (meshes(1.9, 2), "ok", ""),
    "order_reduction": (meshes(1.4, 1.5, time_error=REDUCED), "slow", "order-reduction"),
    "in_time_alone": (
        meshes(1.2, 1.5, fixed_error=FixedError.SPACE, space_share=0.01),
        "pre-asymptotic",
        "time-step",
    ),
    "time_step": (meshes(1, 1, 1, time_error=STEPS), "slow", "time-step"),
    "coarse_steps": (meshes(1, 1, relative=0.2, in_time=True), "pre-asymptotic", "coarse"),
    "hidden_rate": (meshes(1.8, 1, 0.3, fixed_error=FixedError.TIME), "unknown", ""),
    "known_cause": (meshes(0.2, 0.5, causes=(LOCKING,)), "slow", "locking"),
    "one_rate": (meshes(1.2), "pre-asymptotic", ""),
    "stagnates": (meshes(0, 0, relative=0.7, audited=True), "slow", ""),
    "rising": (meshes(0.3, 0.9, 1.5), "pre-asymptotic", ""),
    "close_meshes": (meshes(1, 1, 1, step=1.2, irregular=True), "pre-asymptotic", ""),
    "best_approximation": (meshes(1.3, 1.3, best=(0.03, 1.6, 1.6)), "slow", "regularity"),
    "only_the_last": (meshes(2, 2, 1.7, doubts=(PENALTY,)), "pre-asymptotic", "unstable"),
    "unsettled": (meshes(2, 3.5, 1.2), "pre-asymptotic", ""),
    "doubted": (meshes(1, 1, 1, doubts=(PENALTY,)), "slow", "unstable"),
    "delayed": (meshes(1, 1, 1, delays=(STRETCH,), built_in=True), "unknown", ""),
    "two_rates": (meshes(1.5, 1.5, built_in=True, analytic=True), "pre-asymptotic", ""),
    "gathers": (meshes(1, 1, 1, peak=(2, 1.6, 1.2), built_in=True), "slow", "regularity"),
    "unexplained": (meshes(1, 1, 1), "slow", ""),
    "grows_with_degree": (degrees(lambda p: 3.0**p, 3), "slow", ""),
    "decayed_to_round_off": (degrees(lambda p: 100.0**-p, floor=1e-14), "round-off", ""),
    "few_degrees": (degrees(lambda p: 7.0**-p, 2), "unknown", ""),
    "above_solution": (degrees(lambda p: 7.0**-p, relative=2), "pre-asymptotic", ""),
    "exponential": (degrees(lambda p: 2.0**-p), "ok", ""),
    "hidden_decay": (degrees(lambda p: 7.0**-p + 1e-3, fixed_error=FixedError.TIME), "unknown", ""),
    "not_smooth": (degrees(lambda p: p**-1.5, smooth=False), "unknown", ""),
    "slower_at_the_end": (
        degrees([0, 1, 1e-2, 1e-3, 5e-4].__getitem__, 4, analytic=True),
        "ok",
        "",
    ),
    "decay_with_known_cause": (degrees(lambda p: p**-0.3, 4, causes=(LOCKING,)), "slow", "locking"),
    "not_set_in": (degrees(lambda p: p**-0.3, 4), "pre-asymptotic", ""),
    "algebraic": (degrees(lambda p: p**-1.5, built_in=True), "slow", "regularity"),
    "grows_over_cycles": (cycles(lambda n: n**2, 3), "slow", ""),
    "adapted_to_round_off": (cycles(lambda n: 1e-15, floor=1e-14), "round-off", ""),
    "no_rate_over_cycles": (cycles(lambda n: 1 / n, expected=None), "unknown", ""),
    "few_cycles": (cycles(lambda n: 1 / n, 3), "pre-asymptotic", ""),
    "unresolved_cycles": (cycles(lambda n: 1 / n, relative=0.5), "pre-asymptotic", ""),
    "hp_decay": (cycles(lambda n: 1 / n, hp=True), "pre-asymptotic", ""),
    "optimal": (cycles(lambda n: 1 / n), "ok", ""),
    "hidden_over_cycles": (cycles(lambda n: 1, fixed_error=FixedError.REFERENCE), "unknown", ""),
    "unsettled_cycles": (cycles(lambda n: n**-0.75, 8), "pre-asymptotic", ""),
    "suboptimal": (cycles(lambda n: n**-0.75), "slow", ""),
}


def outcome(verdict):
    return verdict.name, verdict.causes[0] if verdict.causes else ""


def test_each_rule_has_a_study_and_a_line_in_the_manual():
    tables = [getattr(module, name) for module, names in TABLES.items() for name in names]
    assert {rule.__name__ for table in tables for rule in table} == STUDIES.keys()
    manual = (Path(__file__).parents[2] / "docs/verdict-rules.md").read_text()
    assert [rule for rule in STUDIES if f"`{rule}`" not in manual] == []


@pytest.mark.parametrize("rule", STUDIES)
def test_a_rule_gives_its_study_the_right_verdict(rule):
    study, *right = STUDIES[rule]
    assert (study().rule, *outcome(study())) == (rule, *right)


@pytest.mark.parametrize("rule", STUDIES)
def test_without_a_rule_its_study_gets_a_wrong_verdict_or_none(rule, monkeypatch):
    for module, names in TABLES.items():
        for name in names:
            others = [other for other in getattr(module, name) if other.__name__ != rule]
            monkeypatch.setattr(module, name, others)
    study, *right = STUDIES[rule]
    try:
        found = outcome(study())
    except (AssertionError, ValueError):  # no rule is left, or a later one needs two rates
        found = None
    assert found != tuple(right)


@pytest.mark.parametrize(
    "study",
    [
        meshes(0.9, 0.9, 0.9, doubts=(ROUGH,), built_in=True, best=(0.1, 0.9, 0.9, 1.3)),
        meshes(0.7, 1, 1.3, peak=(1.5, 1.5, 1.5), built_in=True),
    ],
    ids=["rough_data", "singular_cell"],
)
def test_roughness_is_found_also_where_the_rate_is_short_and_might_pass_for_early(study):
    assert study().name == "slow"


@pytest.mark.parametrize(
    ("rates", "ratio", "best", "verdict"),
    [
        ((2.3, 2.7), 3.3, 2, ("pre-asymptotic", "pollution")),
        ((2.5, 2.5), 1.5, 2, ("better", "")),
        ((3, 3), 6, 3, ("better", "")),
    ],
    ids=["a large ratio falls", "the ratio was never large", "the ratio stays"],
)
def test_a_high_rate_is_pollution_while_the_error_nears_the_best(rates, ratio, best, verdict):
    known = {"relative": ratio * 0.01 / 4**best, "best": (0.01, best, best)}
    assert outcome(meshes(*rates, delays=(POLLUTION,), **known)()) == verdict


def test_the_text_of_a_finding_decides_nothing():
    misleading = replace(LOCKING, text="the inf-sup condition fails, and the data jump")
    assert outcome(meshes(0.2, 0.5, causes=(misleading,))()) == ("slow", "locking")
