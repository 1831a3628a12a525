"""The cells and facets of named regions and of their interfaces, and the measures of these."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import ufl
from dolfinx import fem

from dgstudy.fenicsx.mesh import facets_per_cell
from dgstudy.fenicsx.types import Expr, UflMeasure
from dgstudy.meshes.distributed.domain import Domain
from dgstudy.quadrature.interior_facets import pairs
from dgstudy.quadrature.sampling import Points, cell_facets, cells_of

type RegionNames = tuple[str, ...]  # of regions, taken together; none stands for the whole mesh
type Interface = tuple[str, str]  # the regions on its sides "+" and "-"

_FIRST_NUMBER = 20_000  # of a subdomain, so that a user's dx(1) is never taken for it


class InterfaceTags(list[tuple[int, np.ndarray]]):
    """The subdomain data of an interface's measure, across which the exact solution may jump."""


class Regions:
    """One rank's share of the regions. Cells include ghosts, and measures hold what it owns."""

    def __init__(self, domain: Domain, cellwise: Callable[[np.ndarray], fem.Function]) -> None:
        self._domain, self._mesh, self._cellwise = domain, domain.mesh, cellwise
        self._indicators: dict[RegionNames, fem.Function] = {}
        self._measures: dict[object, UflMeasure] = {}

    def inside(self, names: RegionNames) -> np.ndarray:
        """For each cell, whether it lies in one of these regions."""
        marks = np.full(len(cells_of(self._mesh, ghosts=True)), not names)
        for name in names:
            marks[self._domain.region(name)] = True
        return marks

    def indicator(self, names: RegionNames) -> fem.Function:
        """The function that is 1 on these regions and 0 elsewhere. Collective."""
        if names not in self._indicators:
            self._indicators[names] = self._cellwise(self.inside(names).astype(float))
        return self._indicators[names]

    def facets(self, names: RegionNames) -> np.ndarray:
        """All facets of these regions' cells."""
        return np.unique(cell_facets(self._mesh)[self.inside(names)])

    def border(self, names: RegionNames) -> np.ndarray:
        """The facets between these regions and the rest of the mesh."""
        inside = self.inside(names)
        return self._numbers(self._between(inside, ~inside))

    def on_interfaces(self, interfaces: Iterable[Interface]) -> np.ndarray:
        found = (self._numbers(self._across(interface)) for interface in interfaces)
        return np.concatenate([np.zeros(0, np.int32), *found])

    def dx(self, names: RegionNames) -> UflMeasure:
        cells = cells_of(self._mesh)
        return self._measure("dx", names, cells[self.inside(names)[cells]], [])

    def dS(self, names: RegionNames, without: Sequence[Interface]) -> UflMeasure:
        """That of the facets within these regions, apart from those on some interfaces."""
        slots = self._between(*[self.inside(names)] * 2)
        kept = ~np.isin(self._numbers(slots), self.on_interfaces(without))
        return self._measure("dS", (names, *without), self._owned(slots[kept]), [])

    def interface(self, interface: Interface) -> UflMeasure:
        """Its side "+" is the first region, however the cells are numbered or shared out."""
        rows = self._owned(self._across(interface))
        return self._measure("dS", interface, rows, InterfaceTags())

    def points(self, interface: Interface) -> list[Points]:
        """A few on each facet of the interface, seen from both sides. There is at least one set."""
        mesh, first = self._mesh, self.inside(interface[:1])
        nowhere = Points(mesh, cells_of(mesh)[:0], np.zeros((1, mesh.topology.dim)), None, 0)
        found = [nowhere]
        for one, other in pairs(mesh, self.on_interfaces([interface])):
            weights = (1 + np.eye(len(one.corners))) / (1 + len(one.corners))
            for plus, minus in ((one, other), (other, one)):
                rows = first[plus.cells]
                behind = Points(mesh, minus.cells[rows], weights @ minus.corners, None, minus.side)
                cells, reference = plus.cells[rows], weights @ plus.corners
                found.append(Points(mesh, cells, reference, None, plus.side, behind=behind))
        return found

    def _across(self, interface: Interface) -> np.ndarray:
        first, second = (self.inside((name,)) for name in interface)
        return self._between(first & ~second, second & ~first)

    def _between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For each facet between two sets of cells, its two places in `cell_facets`."""
        numbers, sides = cell_facets(self._mesh).ravel(), facets_per_cell(self._mesh)
        order = np.argsort(numbers, kind="stable")
        slots = order[np.bincount(numbers)[numbers[order]] == 2].reshape(-1, 2)
        slots = np.where(first[slots[:, :1] // sides], slots, slots[:, ::-1])
        slots = slots[first[slots[:, 0] // sides] & second[slots[:, 1] // sides]]
        return slots[np.isin(self._numbers(slots), self._domain.true_facets)]

    def _numbers(self, slots: np.ndarray) -> np.ndarray:
        return cell_facets(self._mesh).ravel()[slots[:, 0]]

    def _owned(self, slots: np.ndarray) -> np.ndarray:
        """As DOLFINx lists interior facets: a cell and its local facet, for "+" and for "-"."""
        owned = self._mesh.topology.index_map(self._mesh.topology.dim - 1).size_local
        own = slots[self._numbers(slots) < owned]
        return np.stack(np.divmod(own, facets_per_cell(self._mesh)), axis=2)

    def _measure(
        self, kind: str, key: object, rows: np.ndarray, tags: list[tuple[int, np.ndarray]]
    ) -> UflMeasure:
        if (kind, key) not in self._measures:
            number = _FIRST_NUMBER + len(self._measures)
            tags.append((number, rows.astype(np.int32).ravel()))
            measure = ufl.Measure(kind, self._mesh, subdomain_id=number, subdomain_data=tags)
            self._measures[kind, key] = measure
        return self._measures[kind, key]


def where_one(indicator: Expr, value: Expr, otherwise: Expr | None = None) -> Expr:
    """The value where the indicator is 1, and else zero. It need not be finite elsewhere."""
    otherwise = ufl.zero(*value.ufl_shape) if otherwise is None else otherwise
    if isinstance(value, ufl.classes.Zero) and isinstance(otherwise, ufl.classes.Zero):
        return value
    return ufl.conditional(ufl.gt(indicator, 0.5), value, otherwise)
