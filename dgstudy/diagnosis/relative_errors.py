"""The norms of the true solution, beside which an error is large or small."""

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.measures.errors.error_norms import ErrorNorms


class SolutionNorms(dict[str, float]):
    """The norms of the true solution."""


def solution_norms(d: Discretisation, norms: ErrorNorms) -> SolutionNorms:
    """A solution that passes through zero at the final time has the size that it had before."""
    sizes, terms = norms.sizes(), d.problem.terms
    if not (d.problem.in_time and d.problem.exact):
        return SolutionNorms(sizes)
    final = terms.values["t"]
    terms.set(terms.values, 0.97 * final)
    before = norms.sizes()
    terms.set(terms.values, final)
    return SolutionNorms(
        {n: size if size > 1e-6 * before[n] else before[n] for n, size in sizes.items()}
    )


def outsized_errors(
    norms: ErrorNorms, errors: dict[str, float], floors: dict[str, float], sizes: dict[str, float]
) -> dict[str, float]:
    """By column, its field's L2 error over that field's norm, for further fields where it is large.

    A field that is next to zero, as a pressure may be, is no measure of its error.
    """
    first, found = norms.columns[0], {}
    for column in norms.columns:
        if column.field == first.field or (name := f"{column.field}_L2") not in sizes:
            continue
        if errors[name] > sizes[name] > max(floors[name], 1e-6 * sizes[first.name]):
            found[column.name] = errors[name] / sizes[name]
    return found
