"""A conservation law's problem, which limits and checks each stage. Collective."""

from collections.abc import Callable, Iterator

import numpy as np

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.limiting.cells import Cells
from dgstudy.discrete.spaces.interpolation import is_nodal
from dgstudy.errors import DataError, StateError
from dgstudy.fenicsx.faults import placed
from dgstudy.meshes.validation.validity import position
from dgstudy.methods.conservation.interface import Limiter
from dgstudy.quadrature.sampling import Points, cells_of
from dgstudy.solvers.problem import DiscreteProblem, Wrapper

_SMALL = 20_000  # unknowns, up to which each stage is checked though there is no limiter
_CHUNK = 1024  # cells whose states are checked at once
_ROUND_OFF = 1e-12  # the share of its largest value by which a dry cell's height may be negative


def with_limiter(problem: DiscreteProblem, d: Discretisation) -> DiscreteProblem:
    """The problem itself, unless it is a conservation law's in one Lagrange space."""
    element, *others = d.layout.elements
    nodal = d.problem.model.law and not others and is_nodal(element)
    if d.forms.limiter and not (nodal and element.discontinuous):
        raise DataError(f'{d.method.label}: a limiter needs a conservation law in one "DG" space')
    return Limited(problem, d) if nodal and d.problem.in_time else problem


class Limited(Wrapper):
    def __init__(self, inner: DiscreteProblem, d: Discretisation) -> None:
        super().__init__(inner)
        self._d, self._cells, self._comm = d, Cells(d), d.space.mesh.comm
        self._nodes = d.space.dofmap.list[cells_of(d.space.mesh)]

    def split(self) -> tuple[DiscreteProblem, Callable[[np.ndarray], np.ndarray] | None]:
        return self.inner.split()

    def limited(self, t: float, x: np.ndarray) -> np.ndarray:
        d = self._d
        if d.forms.limiter and self._cells.degree:
            self.set_time(t)
            self._cells.beyond *= bool(t)  # at 0, another case begins
            u = self._applied(d.forms.limiter, self._by_cell(x))
            d.solution.x.array.reshape(-1, u.shape[2])[self._nodes] = u
            x = d.unknowns_of(d.solution.x.array).copy()
            self._check(t, u)
        elif d.dofs <= _SMALL:
            self.require_admissible(t, x)
        return x

    def require_admissible(self, t: float, x: np.ndarray) -> None:
        self._check(t, self._by_cell(x))

    def _by_cell(self, x: np.ndarray) -> np.ndarray:
        self._d.store(x)
        return self._d.solution.x.array.reshape(-1, self._d.space.dofmap.index_map_bs)[self._nodes]

    def remark(self) -> str:
        if not (beyond := self._cells.beyond):
            return ""
        return (
            f"a cell's mean left the range of the data by {beyond:.2g}, which no limiter can mend. "
            "The bounds need a monotone flux, an SSP scheme and a short enough step"
        )

    def _applied(self, limiter: Limiter, u: np.ndarray) -> np.ndarray:
        with placed(), np.errstate(all="ignore"):
            result = limiter.of(u, self._cells)
        if any(self._comm.allgather(np.shape(result) != u.shape)):
            raise DataError(
                f"the limiter {limiter.label} must return an array like u, by cell, node and "
                "component"
            )
        return result

    def _check(self, t: float, u: np.ndarray) -> None:
        cells, names = self._cells, list(self._cells.law.stated.positive)
        if self.unknowns.any(broken := ~np.isfinite(u)):
            _, place = self._least(-1.0 * broken.any(axis=(1, 2))[:, None])
            raise StateError(
                f"the solution is NaN or infinite at t = {t:.6g} near {place}. {self._cure()}"
            )
        if not names:
            return
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(u) or 1, _CHUNK)]

        def by_chunk() -> Iterator[np.ndarray]:
            return (cells.positive(cells.at_flux_points(u[rows]), rows) for rows in chunks)

        own = [
            [(v.min(initial=np.inf), v.max(initial=0)) for v in values.transpose(2, 0, 1)]
            for values in by_chunk()
        ]
        lows, highs = np.concatenate(self._comm.allgather(own)).T
        for index, name in enumerate(names):
            if not lows[index].min() >= -_ROUND_OFF * highs[index].max():
                values = np.vstack([values[..., index] for values in by_chunk()])
                least, place = self._least(np.nan_to_num(values, nan=-np.inf))
                state = f"negative ({least:.3g})" if np.isfinite(least) else "NaN or infinite"
                raise StateError(
                    f"the {name} is {state} at t = {t:.6g} and x = {place}. {self._cure()}"
                )

    def _least(self, values: np.ndarray) -> tuple[float, str]:
        """The least of values by cell and flux point, on all ranks, with its place."""
        mesh, found = self._d.space.mesh, []
        if values.size:
            cell, point = np.unravel_index(values.argmin(), values.shape)
            x = Points(mesh, cells_of(mesh)[[cell]], self._cells.flux_points[[point]]).x
            found.append((float(values.min()), x.ravel().tolist()))
        least, place = min(entry for own in self._comm.allgather(found) for entry in own)
        return least, position(np.array(place))

    def _cure(self) -> str:
        if self._d.forms.limiter or not self._cells.degree:
            stronger = 'limiter = "minmod-bounds"' if self._cells.law.stated.positive else "minmod"
            return f"Take more steps, with ssprk3, lax-friedrichs and {stronger}"
        limiter = "bounds" if self._cells.law.stated.positive else "minmod"
        return f'Take more steps, and at a shock or a vacuum limiter = "{limiter}"'
