"""The load of a linear problem at one time after another."""

from collections.abc import Hashable

import numpy as np

from dgstudy.discrete.system import System


class LoadInTime:
    """The vector of `L`. What does not depend on t is assembled only once. Collective."""

    def __init__(self, system: System) -> None:
        d, self._system = system.d, system
        forms = [d.L, *(d.lifted.forms if d.lifted else ())]
        # Point sources and a lifting add what the form itself does not show.
        impulses = bool(d.problem.terms.table.point_sources)
        self._changes = impulses or any(map(system.holds_time, forms))
        self._separated = d.separated if self._changes and not (impulses or d.lifted) else None
        self._vectors: tuple[Hashable, np.ndarray] = None, np.zeros(0)
        self._last: tuple[Hashable, np.ndarray] = None, np.zeros(0)

    def __call__(self) -> np.ndarray:
        """At the present time and constants. The caller may not change it."""
        d = self._system.d
        constants = tuple(d.values().values())
        if self._last[0] != (now := (d.problem.terms.values["t"] * self._changes, constants)):
            if (load := self._combined(constants)) is None:
                self._system.require_finite(load := d.vector(d.L))
            self._last = now, load
        return self._last[1]

    def _combined(self, constants: Hashable) -> np.ndarray | None:
        if (parts := self._separated) is None:
            return None
        if self._vectors[0] != constants:
            terms = range(len(parts.factors))
            vectors = np.array([self._system.d.vector(parts.select(k)).copy() for k in terms])
            if self._system.unknowns.any(~np.isfinite(vectors)):
                self._separated = None
                return None
            self._vectors = constants, vectors
        weights = parts.weights()
        return weights @ self._vectors[1] if np.isfinite(weights).all() else None
