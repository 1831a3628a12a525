"""Whether a refinement series converges as theory says, and if not, why not.

The first rule that applies gives the verdict. To add one, write it in `rules/` with its thresholds
above it, name it in a table here, and give it a study in the tests, which insist on one. What it
needs to know besides the errors is a field of `Context`. docs/verdict-rules.md lists the rules.
"""

from collections.abc import Sequence
from dataclasses import replace

from dgstudy.results.history import Context, History, Rule, Sample, Verdict, fitted_rate
from dgstudy.results.rules import faults, laws, passing, short, singular, waves


def slow_above_round_off(h: History) -> Verdict | None:
    """Round-off on the finest mesh does not excuse an order that a known cause took away before."""
    if not (h.context.causes and faults.is_short(h) and faults.at_round_off(h)):
        return None
    before = judge(h.clean, h.context)
    return before if before.name == "slow" else None


# For a series of any kind, whatever its rates.
FAULTS: tuple[Rule, ...] = (faults.refuted, faults.data_missed, faults.exceeds_solution)
BEFORE_RATES: tuple[Rule, ...] = (
    *FAULTS,
    faults.another_limit,
    slow_above_round_off,
    faults.round_off,
    faults.grows,
    faults.no_rate,
    faults.need_not_fall,
    laws.shock,
    laws.contact,
)
IF_MET: tuple[Rule, ...] = (
    passing.unresolved,
    waves.pollution,
    passing.large_error,
    singular.rough_data,
    singular.singular_cell,
    passing.erratic,
    laws.central_flux,
    passing.better,
    passing.met,
)
IF_SHORT: tuple[Rule, ...] = (
    short.order_reduction,
    short.time_step,
    short.coarse_steps,
    short.in_time_alone,
    short.hidden_rate,
    laws.aliasing,
    laws.clipped_extremum,
    short.known_cause,
    waves.pollution,
    short.one_rate,
    singular.rough_data,
    short.stagnates,
    singular.singular_cell,
    short.rising,
    short.close_meshes,
    singular.best_approximation,
    short.only_the_last,
    short.unsettled,
    short.doubted,
    short.delayed,
    short.two_rates,
    singular.gathers,
    short.unexplained,
)


def judge(samples: Sequence[Sample], context: Context) -> Verdict:
    """The verdict on samples ordered from coarse to fine."""
    history = History(samples, context)
    verdict = history.first_verdict(BEFORE_RATES)
    verdict = verdict or history.first_verdict(IF_MET if history.passes else IF_SHORT)
    assert verdict
    return replace(verdict, rate=fitted_rate(samples[-2:]), expected=context.expected)
