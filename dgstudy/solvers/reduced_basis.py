"""Many systems (Σ θ_k A_k) x = Σ θ_k b_k, solved in one small basis.

Each system is projected on the basis found so far. While true residuals are too large, the basis
grows: by their main directions, preconditioned by the factorisation of one member, or without a
factorisation by the solution of the worst member. All work on long vectors is done in blocks, as
memory limits its speed.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from dgstudy.solvers.iterative.krylov import Krylov
from dgstudy.solvers.linear import SUSPECT, TARGET, LinearSolver
from dgstudy.solvers.matrix import EPS, Matrix, Solved, Span

_BLOCK = 4  # vectors added at a time
_CHUNK = 16  # systems examined at a time
_BASIS_SIZES = (41, 129)
_BASIS_BYTES = 2**29  # per rank, for the basis and its images
# Other members are combinations of several solutions, and inherit the residuals of all.
_MARGIN = 4


def fits(parts: int, rows: float) -> bool:
    """Whether the least basis takes no more than its share of memory, with so many rows a rank."""
    return _room(parts, rows) >= _BASIS_SIZES[0]


def _room(parts: int, rows: float) -> float:
    return _BASIS_BYTES // (8 * (parts + 1) * rows)


class ReducedBasis:
    """The members must be regular, which a projection could not tell. Collective.

    Vectors are kept in the scaling that gives the anchor's matrix entries of order one.
    """

    def __init__(
        self,
        parts: Sequence[Matrix],
        loads: np.ndarray,
        thetas: np.ndarray,
        anchor: int,
        solver_of: Callable[[int], LinearSolver],
    ) -> None:
        """The parts A_k are needed only here. `thetas` has a row for each member, and `solver_of`
        gives a member's solver, for this to close. The anchor is the member that is solved first.
        """
        self._solver_of, self._solver, self._anchor = solver_of, solver_of(anchor), anchor
        matrix, b, count = self._solver.matrix, thetas[anchor] @ loads, len(parts)
        self._unknowns, self._scale = matrix.unknowns, matrix.scale
        self._parts, self._loads, self._thetas = parts, loads / self._scale, thetas
        capacity = int(
            np.clip(_room(count, matrix.mat.size[0] / matrix.mat.comm.size), *_BASIS_SIZES)
        )
        self._basis = np.empty((capacity, len(b)))
        self._images = np.empty((capacity, count, len(b)))
        self._small = np.empty((count, capacity, capacity))
        self._small_loads = np.empty((count, capacity))
        self._size, self._first, self._solutions = 0, 0, np.empty((0, len(b)))
        try:
            self._start(b)
        except BaseException:
            self.close()
            raise

    def _start(self, b: np.ndarray) -> None:
        self._anchored = self._solver.solve(b)
        self._condition = self._solver.rough_condition()
        # The terms of A x for any member follow from those of the parts, as x changes little.
        signed = self._anchored.x * self._unknowns.signs[0]
        terms = np.array([part @ signed for part in self._parts]) / self._scale
        gram = self._unknowns.sum(terms @ terms.T + self._loads @ self._loads.T)
        thetas = self._thetas
        self._terms = np.sqrt(np.abs(np.einsum("ck,kl,cl->c", thetas, gram, thetas))) + 1e-300
        self._enlarge(self._anchored.x[None] * self._scale)
        count = len(self._thetas)
        if count > _CHUNK:  # a spread of members first, which leaves the rest little to add
            self._converge(np.linspace(0, count - 1, _CHUNK).astype(int))
        self._coefficients, self._residuals = np.zeros((count, len(self._basis))), np.zeros(count)
        for start in range(0, count, 2 * _CHUNK):
            chunk = np.arange(start, min(start + 2 * _CHUNK, count))
            self._coefficients[chunk], self._residuals[chunk] = self._converge(chunk)
        self._unscaled = self._unknowns.normalised(self._basis[: self._size] / self._scale)
        del self._basis, self._images

    def close(self) -> None:
        self._solver.close()

    def solve(self, index: int) -> Solved | None:
        """The solution for `thetas[index]`, or None if it did not converge or may be so
        ill-conditioned that it must be examined by itself."""
        if not (residual := float(self._residuals[index])) <= TARGET:
            return None
        larger = self._terms[index] / self._terms[self._anchor]  # than the anchor's matrix
        if not self._condition * max(larger, 1) * EPS <= SUSPECT:
            return None
        span = Span(self._unscaled, self._coefficients[index, : self._size], len(self._thetas))
        growth = larger * max(1, residual / (5 * EPS))
        return replace(
            self._anchored,
            x=self._solution(index),
            solver=f"family+{self._anchored.solver}",
            iterations=self._size,
            residual=residual,
            noise_factor=float(growth),
            span=span,
        )

    def _solution(self, index: int) -> np.ndarray:
        """With those of the next members, as one pass over the basis costs about as much as one."""
        if not 0 <= index - self._first < len(self._solutions):
            coefficients = self._coefficients[index : index + _CHUNK, : self._size]
            self._first, self._solutions = index, coefficients @ self._unscaled
        return self._solutions[index - self._first]

    def _converge(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The members' coefficients in the basis, and their relative residuals."""
        coefficients = np.zeros((len(indices), len(self._basis)))
        residuals, worst = np.full(len(indices), np.inf), np.inf
        while len(open_ := np.flatnonzero(~(residuals <= TARGET))):
            thetas, m = self._thetas[indices[open_]], self._size
            try:
                small = np.tensordot(thetas, self._small[:, :m, :m], 1)
                y = np.linalg.solve(small, (thetas @ self._small_loads[:, :m])[..., None])[..., 0]
            except np.linalg.LinAlgError:
                break
            r = self._residual_vectors(thetas, y, self._terms[indices[open_]])
            gram = self._unknowns.sum(r @ r.T)
            coefficients[open_, :m], residuals[open_] = y, np.sqrt(np.diag(gram))
            if (residuals <= TARGET).all() or not np.isfinite(gram).all():
                break
            before, worst = worst, residuals[open_].max()
            if m == len(self._basis) or not self._grow(indices[open_], r, gram, worst > before / 2):
                break
        return coefficients, residuals

    def _grow(self, members: np.ndarray, r: np.ndarray, gram: np.ndarray, stalled: bool) -> bool:
        """Enlarge the basis for these residuals, which have this Gram matrix, if that can help."""
        if isinstance(self._solver.inverse, Krylov):
            return self._grow_by_worst(members, r, np.diag(gram))
        squares, directions = np.linalg.eigh(gram)
        large = int((squares > (TARGET / 2) ** 2 / len(members)).sum())
        if not (count := min(_BLOCK, len(self._basis) - self._size, large)):
            return False
        main = directions[:, -count:].T @ r
        grown = self._enlarge(self._solver.inverse.approximate(main * self._scale) * self._scale)
        # An indefinite matrix may project to a nearly singular one, if the basis holds some v but
        # nothing of A v. The residual is then A v, and preconditioning gives v again.
        if (stalled or not grown) and self._size < len(self._basis):
            grown |= self._enlarge(main[-1:])
        return grown

    def _grow_by_worst(self, members: np.ndarray, r: np.ndarray, squares: np.ndarray) -> bool:
        """Its solve starts from the projection, so it needs only the digits that are missing."""
        worst = int(squares.argmax())
        tolerance = min(TARGET / _MARGIN / np.sqrt(squares[worst]), 0.1)
        with closing(self._solver_of(members[worst])) as solver:
            correction = solver.inverse.solve(r[worst] * self._scale, max(tolerance, 1e-13))
        return self._enlarge(correction[None] * self._scale)

    def _residual_vectors(self, thetas: np.ndarray, y: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Σ θ_k (b_k − A_k x) in full, relative to the size of its terms."""
        relative = thetas / terms[:, None]
        products = (y[:, :, None] * relative[:, None, :]).reshape(len(y), -1)
        r = products @ self._images[: self._size].reshape(products.shape[1], len(self._scale))
        np.subtract(relative @ self._loads, r, out=r)
        if len(self._unknowns.kernel):
            r = np.array([self._unknowns.balanced(row * self._scale) for row in r]) / self._scale
        return r

    def _enlarge(self, new: np.ndarray) -> bool:
        """Add the rows to the orthonormal basis; False if it holds them already."""
        m, total = self._size, self._unknowns.sum
        old = self._basis[:m]
        lengths = np.sqrt(total(np.einsum("ij,ij->i", new, new)))
        new = new[lengths > 0] / lengths[lengths > 0, None]
        for _ in range(3):
            if not len(new):
                return False
            if len(self._unknowns.kernel):
                # Cancellation magnifies round-off in the null space, where no residual shows it.
                new = self._unknowns.normalised(new / self._scale) * self._scale
            new -= total(new @ old.T) @ old
            squares, directions = np.linalg.eigh(total(new @ new.T))
            kept = squares > max(1e-24, 1e-14 * squares[-1])
            new = (directions[:, kept] / np.sqrt(squares[kept])).T @ new
            if squares[0] > 1e-6:  # little was lost to cancellation
                break
        end = m + len(new)
        self._basis[m:end] = new
        unscaled = new / self._scale
        for k, part in enumerate(self._parts):
            np.divide(part @ unscaled, self._scale, out=self._images[m:end, k])
        parts, rows = self._images.shape[1:]
        columns = total(self._images[m:end].reshape(len(new) * parts, rows) @ self._basis[:end].T)
        self._small[:, :end, m:end] = columns.reshape(-1, parts, end).transpose(1, 2, 0)
        earlier = total(new @ self._images[:m].reshape(m * parts, rows).T)
        self._small[:, m:end, :m] = earlier.reshape(len(new), m, parts).transpose(2, 0, 1)
        self._small_loads[:, m:end] = total(self._loads @ new.T)
        self._size = end
        return end > m
