"""What a method writes the terms of one region with, and the check that it couples the regions."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import ufl

from dgstudy.errors import DataError
from dgstudy.fenicsx.types import Form, UflMeasure
from dgstudy.problems.facets import Facets, FacetSize
from dgstudy.problems.problem import Problem
from dgstudy.problems.regions import RegionNames


class Region:
    """What `s.region(name)` gives: the setting's measures and facets, within that region.

    Attributes:
        dx: The measure over its cells.
        dS: The measure over the facets between its cells, apart from the equation's interfaces.
    """

    def __init__(
        self,
        problem: Problem,
        names: RegionNames,
        facets: Callable[[FacetSize, float], list[Facets]],
        boundary: Callable[..., list[Facets]],
    ) -> None:
        self._terms, self._names = problem.terms, names
        self._facets, self._boundary = facets, boundary
        self.dx: UflMeasure = problem.terms.regions.dx(names)
        self.dS: UflMeasure = problem.terms.regions.dS(names, [*problem.interfaces])

    def facets(self, size: FacetSize = "volume", power: float = 1) -> list[Facets]:
        """Its interior facets, then its share of each Dirichlet part."""
        interior, *parts = self._facets(size, power)
        return [replace(interior, measure=self.dS), *map(self._share, parts)]

    def boundary(self, *kinds: str, size: FacetSize = "volume", power: float = 1) -> list[Facets]:
        """Its share of the parts of the domain's boundary that have one of these kinds, or any."""
        return [*map(self._share, self._boundary(*kinds, size=size, power=power))]

    def _share(self, part: Facets) -> Facets:
        assert part.indices is not None
        own = np.intersect1d(part.indices, self._terms.regions.facets(self._names))
        measure = self._terms.ds((self._names, part.measure.subdomain_id()), own)
        return replace(part, measure=measure, indices=own)


def require_interfaces(problem: Problem, *forms: Form | None) -> None:
    """A method that leaves an interface out would solve another problem."""
    integrals = (i for form in forms if isinstance(form, ufl.Form) for i in form.integrals())
    used = {integral.subdomain_id() for integral in integrals}
    for first, second in problem.interfaces:
        if problem.terms.regions.interface((first, second)).subdomain_id() not in used:
            raise DataError(
                f'it has no term for the conditions between "{first}" and "{second}". Write a '
                f'method that integrates them over s.interface("{first}", "{second}").measure'
            )
