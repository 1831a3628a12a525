"""Whether a refinement series converges as theory says, and if not, why not.

The first rule that applies gives the verdict. The tables are at the end, and docs/results.md states
them for users.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

from dgstudy.results.course import FALLING, STEADY, Course, both_rates
from dgstudy.results.course import Context as Context
from dgstudy.results.course import Sample as Sample
from dgstudy.results.course import Verdict as Verdict
from dgstudy.results.rates import rates

type Rule = Callable[[Course], Verdict | None]

FAILING = ("faulty", "slow")
UNDECIDED = ("pre-asymptotic", "unknown")

UNRESOLVED = 0.15  # share of the solution that the finest space cannot represent
BARELY_RESOLVED = 0.05
WORTHLESS = 0.3  # relative error
BETTER_BY = 0.4
MANY_TIMES = 3  # the solution. Zero would be a better answer by far.
_GROWTH = 1.1  # of the error; less is the noise of an error that has levelled off
_NOISY_GROWTH = 2  # where the error's constant varies, or two errors may cancel
_UNCLAIMED_GROWTH = 10  # a norm without a guarantee may be infinite, and grow like a small power
_BLOW_UP = 100  # no chance makes an earlier error that much too small
_ZERO = 1e-13  # stands for an error of exactly zero
_LEVEL = 0.25  # a rate that halves to below this is on its way to zero
_FAR_FROM_BEST = 30  # Céa's ratio in L2, which is below 10 for the built-in methods
_SINGULAR = "Grade the mesh towards it, or declare problem.regularity"


def judge(samples: Sequence[Sample], context: Context) -> Verdict:
    """The verdict on samples ordered from coarse to fine."""
    course = Course(samples, context)
    steps = rates([sample.size for sample in samples], [sample.error for sample in samples])
    verdict = _first(ALWAYS, course) or _first(PASSING if course.passes else SHORT, course)
    assert verdict
    return replace(verdict, rate=steps[-1] if steps else None, expected=context.expected)


def _first(rules: Sequence[Rule], course: Course) -> Verdict | None:
    return next(filter(None, (rule(course) for rule in rules)), None)


def said(context: Context, name: str, note: str = "", word: str = "") -> Verdict:
    """With the known causes and doubts. `word` is the cause that the rule itself has measured."""
    causes, doubts = context.causes, context.doubts
    words = (*context.words_of(*causes), word, *context.words_of(*doubts))
    text = "; ".join(filter(None, (note, *causes, *doubts)))
    return Verdict(name, text, cause=tuple(dict.fromkeys(filter(None, words))))


def refuted(c: Course) -> Verdict | None:
    if not (found := c.context.refutations):
        return None
    words, known = c.context.words_of(*found), (*c.context.causes, *c.context.doubts)
    details = (reason for reason in known if c.context.words.get(reason) in words)
    return Verdict("faulty", "; ".join(dict.fromkeys((*found, *details))), cause=words)


def data_missed(c: Course) -> Verdict | None:
    missed = c.context.missed
    return Verdict("slow", missed, cause=c.context.words_of(missed)) if missed else None


def exceeds_solution(c: Course) -> Verdict | None:
    """An estimate at round-off is exempt, as the solution itself may be zero."""
    if c.last.relative <= MANY_TIMES or (c.context.estimated and c.last.error <= c.last.floor):
        return None
    return _diverging(c, f"the error is {c.last.relative:.2g} times the solution")


def grows(c: Course) -> Verdict | None:
    """At the last step, or since the first mesh that resolves the solution."""
    if len(c.samples) < 2 or c.last.error <= c.last.floor or c.context.rounded:
        return None
    allowed = _NOISY_GROWTH if c.context.irregular or c.context.fixed_error else _GROWTH
    if c.expected <= FALLING:
        allowed = _UNCLAIMED_GROWTH
    before = c.samples[-2]
    first = next((s for s in c.clean if (s.best or 0) <= UNRESOLVED), before)
    step, total = (c.last.error / (max(s.error, s.floor) or _ZERO) for s in (before, first))
    if not c.clean:
        allowed = _BLOW_UP
    if (c.dipped or step <= allowed) and total <= (_BLOW_UP if c.meets else allowed):
        return None
    return _diverging(c, f"the error grows under refinement, by a factor of {max(step, total):.2g}")


def _diverging(c: Course, note: str) -> Verdict:
    if c.context.stepping:
        return said(c.context, "slow", f"{note}; {c.context.stepping}", "time-step")
    if (c.last.best or 0) > UNRESOLVED:
        return said(c.context, "slow", f"{note}; the meshes do not resolve the solution", "coarse")
    return said(c.context, "slow", note)


def another_limit(c: Course) -> Verdict | None:
    found = c.context.disagreement
    return said(c.context, "slow", found) if found and c.expected else None


def stagnates(c: Course) -> Verdict | None:
    """Finer cells do not help an error that does not fall, wherever they are put."""
    before, last = c.observed[-2:]
    if last >= _LEVEL or (last >= FALLING and last > before / 2):
        return None
    own = c.rates_of("best")
    coarse = (c.last.best or 0) > BARELY_RESOLVED or (own and own[-1] < _LEVEL)
    early = c.context.built_in and len(c.observed) < 3
    by_chance = c.dipped or (c.context.irregular and c.overall >= _LEVEL)
    if coarse or early or by_chance or (c.context.delays and c.context.trusted):
        return None
    in_L2 = c.rates_of("relative")
    if in_L2 and in_L2[-1] >= _LEVEL:
        note = "the error does not fall in this norm, in which the solution may be infinite"
    else:
        note = "the error does not fall: the method converges to another function, if to any"
    return said(c.context, "slow", f"{note}. No refinement of the mesh can help")


def round_off(c: Course) -> Verdict | None:
    """The floor is an upper estimate: an error below it that keeps to its line is no round-off."""
    floors = [sample.floor for sample in c.samples]
    # A floor is one random sample, and may dip.
    dipped = len(floors) > 1 and not c.clean and c.last.error <= min(max(floors), 100 * floors[-1])
    if not (c.last.error <= c.last.floor * (0.02 if c.meets else 1) or dipped):
        return None
    if c.expected and not c.meets and len(c.observed) > 1:
        short = c.observed[-2] < c.expected - 2 * c.allowed
        if short and c.observed[-1] > 0.3 and abs(c.observed[-1] - c.observed[-2]) < 0.3:
            return None
        # Nor does it excuse an order that a known cause took away above it.
        if c.context.causes and (before := judge(c.clean, c.context)).name == "slow":
            return before
    earlier = max(both_rates(c.clean), key=lambda found: found[-1:])
    after = f", after a rate of {earlier[-1]:.2f}" if earlier else ""
    return Verdict("round-off", f"the error is at round-off{after}")


def no_rate(c: Course) -> Verdict | None:
    if not c.observed and len(c.samples) > 1 and not c.clean:
        return Verdict("unknown", "only the last error is above round-off")
    if not c.observed:
        return said(c.context, "unknown", "a rate needs two meshes or steps of different size")
    return Verdict("unknown", "no rate is guaranteed") if c.context.expected is None else None


def not_falling(c: Course) -> Verdict | None:
    """Where next to no rate is guaranteed."""
    if c.observed[-1] >= FALLING or c.expected > FALLING:
        return None
    return said(c.context, "unknown", "the error does not fall, and need not")


def unresolved(c: Course) -> Verdict | None:
    if (best := c.last.best or 0) <= UNRESOLVED:
        return None
    # At 1, a layer escapes the quadrature: the true error does not fall at this rate.
    name = "slow" if best >= 1 and c.context.causes else "pre-asymptotic"
    return said(c.context, name, "the meshes do not resolve the solution", "coarse")


def worthless(c: Course) -> Verdict | None:
    if c.last.relative <= (WORTHLESS if c.context.causes or c.context.doubts else 1):
        return None
    name = "slow" if c.context.causes else "pre-asymptotic"
    return said(c.context, name, "the error is still of the size of the solution")


def singular_cell(c: Course) -> Verdict | None:
    """The error is no less than its share in one cell, whose rate it must take in the end."""
    local = c.rates_of("peak")
    if not c.gathers or c.context.irregular or c.last.relative > WORTHLESS:
        return None
    change = c.trend_of(local)
    if abs(change) > STEADY or local[-1] + 3 * max(change, 0) >= c.expected - c.allowed:
        return None
    note = f"the solution has a singularity: in one cell the error has rate {local[-1]:z.2f} only"
    cure = "" if c.context.causes else f". {_cure(c)}"
    return said(c.context, "slow", note + cure, _kind_of_singularity(c))


def rough_data(c: Course) -> Verdict | None:
    """Where the data break within cells, the rate swings with the break's place in its cell."""
    rough = {"interface", "regularity"} & set(c.context.words_of(*c.context.doubts))
    recent = c.observed[-3:]
    if not rough or len(recent) < 2 or c.overall >= c.expected - max(c.allowed, 0.3):
        return None
    closing = c.deficit < 0.6 * c.earlier and all(a < b for a, b in pairwise(recent))
    if closing or max(sample.best or 0 for sample in c.usable[-3:]) > UNRESOLVED:
        return None
    return said(c.context, "slow", "the rate is short overall", _kind_of_singularity(c))


def _cure(c: Course, grading: str = _SINGULAR) -> str:
    falls = c.observed[-1] >= FALLING
    return grading if falls else "The error does not fall, so the method may have another limit"


def _kind_of_singularity(c: Course) -> str:
    return "interface" if "interface" in c.context.words_of(*c.context.doubts) else "regularity"


def erratic(c: Course) -> Verdict | None:
    """A good rate right after a very poor one."""
    if len(c.observed) < 2 or c.observed[-2] >= c.expected - 0.5:
        return None
    if not (-c.deficit > BETTER_BY or c.observed[-2] < 0.1):
        return None
    if c.overall >= c.expected - c.allowed and (c.observed[-2] >= 0 or c.context.irregular):
        return Verdict("ok")
    name = "slow" if c.context.causes or c.context.doubts else "pre-asymptotic"
    return said(c.context, name, f"the rate is erratic, {c.overall:.2f} overall")


def better(c: Course) -> Verdict | None:
    """By both measures of size, and where the meshes are unrelated, at each step."""
    for observed in both_rates(c.usable):
        if len(observed) < 2:
            return None
        # A fall towards the guaranteed rate halves at each step, so twice the last is the rest.
        limit = observed[-1] + 2 * min(c.trend_of(observed), 0)
        if min(limit, *observed[-2 if c.context.irregular else -1 :]) < c.expected + BETTER_BY:
            return None
    return Verdict("ok", said(c.context, "ok").note) if c.context.causes else Verdict("better")


def met(c: Course) -> Verdict:
    varies = c.deficit > c.allowed and c.context.irregular and c.overall >= c.expected - c.allowed
    return Verdict("ok", f"the rate varies from mesh to mesh, {c.overall:.2f} overall" * varies)


def time_step(c: Course) -> Verdict | None:
    """Other steps on the finest mesh gave another error."""
    if not (note := c.context.stepping):
        return None
    name = "unknown" if c.context.fixed_error else "slow" if c.settled else "pre-asymptotic"
    if c.context.fixed_error:
        note = f"{c.context.fixed_error} hides the rate: {note}"
    return Verdict(name, note, cause=("time-step",))


def coarse_steps(c: Course) -> Verdict | None:
    if c.context.evolves and c.last.relative > UNRESOLVED and not (c.context.causes or c.settled):
        return said(c.context, "pre-asymptotic", "the steps or meshes are too coarse", "coarse")
    return None


def hidden(c: Course) -> Verdict | None:
    """A fixed error makes the rate fall away to zero. One that holds has another cause."""
    holds = len(c.observed) > 1 and c.trend > -STEADY and c.observed[-1] > 0.4 * c.expected
    if c.context.fixed_error and not (holds and (c.context.causes or not c.context.built_in)):
        return said(c.context, "unknown", f"{c.context.fixed_error} hides the rate")
    return None


def known_cause(c: Course) -> Verdict | None:
    persistent = len(c.observed) > 1 and c.deficit > 0.6 * c.earlier
    far = c.last.relative > _FAR_FROM_BEST * (c.last.best or 1)
    if c.context.causes and (persistent or far or c.deficit > c.expected / 2):
        return said(c.context, "slow")
    return None


def one_rate(c: Course) -> Verdict | None:
    few = len(c.observed) == 1
    return said(c.context, "pre-asymptotic", "one rate is too few to judge") if few else None


def rising(c: Course) -> Verdict | None:
    # An error that levels off from above has a rate that rises, but to zero.
    hopeful = c.context.trusted or c.observed[-1] > 0.25
    stagnant = c.observed[-2] < 0 and (c.context.doubts or not hopeful)
    if c.trend > min(0.15, 0.2 * c.earlier) and not stagnant:
        return said(c.context, "pre-asymptotic", "the rate is still rising", _if_coarse(c))
    return None


def _if_coarse(c: Course) -> str:
    """The meshes of the last rates could barely represent the solution."""
    return "coarse" * any((sample.best or 0) > BARELY_RESOLVED for sample in c.usable[-3:])


def close_meshes(c: Course) -> Verdict | None:
    if c.context.irregular and c.usable[0].size < 3 * c.last.size:
        return said(c.context, "pre-asymptotic", "the meshes are too close in size")
    return None


def best_approximation(c: Course) -> Verdict | None:
    """If it converges slowly too, the solution is to blame, or the meshes for missing it."""
    own, full = c.rates_of("best"), c.context.best_rate
    if not own or full is None or (c.last.best or 0) < 1e-12:
        return None
    first, middle, last = (sample.best or 0 for sample in c.usable[-3:])
    coarse = said(
        c.context, "pre-asymptotic", "the meshes are too coarse for the solution", "coarse"
    )
    if own[-1] > full - 0.25:
        resolved = first < UNRESOLVED and own[-2] > full - 0.5
        glaring = c.deficit > min(0.8, c.expected / 2) and middle <= UNRESOLVED
        return None if resolved or glaring or c.settled else coarse
    steady = -0.5 < own[-1] - own[-2] < STEADY and first <= UNRESOLVED and last <= BARELY_RESOLVED
    if c.context.analytic and not (steady and c.context.localised and own[-1] <= 0.6 * full):
        note = f"the best approximation in L2 has rate {own[-1]:.2f} only, on these meshes"
        return said(c.context, "pre-asymptotic", note, "coarse") if c.settled else coarse
    if not (steady or (c.settled and c.context.localised)):
        return coarse
    if (late := only_the_last(c)) is not None:
        return late
    flaw, word = "a singularity", _kind_of_singularity(c)
    if c.context.analytic:
        flaw, word = "an unresolved layer", "coarse"
    cure = _cure(c, "Grade the mesh towards it" if c.context.analytic else _SINGULAR)
    note = f"the solution has {flaw}: its best approximation in L2 has rate {own[-1]:.2f}. {cure}"
    return said(c.context, "slow", note, word)


def only_the_last(c: Course) -> Verdict | None:
    if c.earlier < c.allowed / 2 and c.deficit < 2.5 * c.allowed:
        return said(c.context, "pre-asymptotic", "only the last rate is short")
    return None


def unsettled(c: Course) -> Verdict | None:
    """Two terms of the error that cancel give a high rate, then a low one."""
    dip = max(c.observed[-3:]) > c.expected + BETTER_BY and c.overall >= c.expected - c.allowed
    sinking = c.trend < -STEADY and c.deficit < min(0.55, c.expected / 2)
    large = c.context.trusted and c.last.relative > WORTHLESS and not c.settled
    if (dip or sinking or large) and not c.context.doubts:
        return Verdict("pre-asymptotic", "the rate has not settled")
    return None


def doubted(c: Course) -> Verdict | None:
    return said(c.context, "slow") if c.context.causes or c.context.doubts else None


def delayed(c: Course) -> Verdict | None:
    """The constants of the estimates are so large here that a lower rate may hold for long."""
    if not (c.context.delays and c.context.trusted):
        return None
    if c.settled:
        note = "the rate has settled, but the guarantee may need far finer meshes"
        return Verdict("unknown", "; ".join((note, *c.context.delays)))
    return Verdict("pre-asymptotic", "; ".join(("the rate needs finer meshes", *c.context.delays)))


def two_rates(c: Course) -> Verdict | None:
    """Theory covers a sound method on a smooth solution, so it takes more to doubt it."""
    sound = c.context.built_in or (c.context.audited and abs(c.trend) > STEADY / 2)
    if len(c.observed) == 2 and (c.deficit < 1.5 * c.allowed or (sound and c.context.analytic)):
        return Verdict("pre-asymptotic", "two rates are too few to judge this shortfall")
    return None


def unexplained(c: Course) -> Verdict:
    if c.gathers:
        note = f"the error gathers in few cells, as at a singularity. {_cure(c)}"
        return Verdict("slow", note, cause=("regularity",))
    if c.context.audited:
        note = "the audits find no fault, so the method may claim more than it gives here"
    elif c.context.built_in and c.context.analytic:
        note = "the solution is smooth, so theory's conditions on the mesh or the domain may fail"
    elif c.context.built_in:
        note = "the solution may have a singularity or an unresolved layer"
    elif c.last.best is None:
        note = "the solution may be singular, or the method inconsistent or unstable"
    else:
        note = "the mesh resolves the solution, so the method may be inconsistent or unstable"
    return Verdict("slow", note)


ALWAYS: tuple[Rule, ...] = (
    *(
        refuted,
        data_missed,
        exceeds_solution,
        another_limit,
        round_off,
        grows,
        no_rate,
        not_falling,
    ),
)
PASSING: tuple[Rule, ...] = (unresolved, worthless, rough_data, singular_cell, erratic, better, met)
SHORT: tuple[Rule, ...] = (
    *(time_step, coarse_steps, hidden, known_cause, one_rate, rough_data, stagnates),
    *(
        singular_cell,
        rising,
        close_meshes,
        best_approximation,
        only_the_last,
        unsettled,
        doubted,
        delayed,
    ),
    *(two_rates, unexplained),
)
