"""Eigenvalues at the rim of the spectrum of an operator that is known only by its products.

Vectors are arrays of the entries that this rank owns. Everything here is collective.
"""

from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np

type Product = Callable[[np.ndarray], np.ndarray]

_INVARIANT = 1e-12  # of a product, which is all that it has outside the Krylov space


def dense_matrix(product: Product, free: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """The operator's matrix in the entries that `free` marks, on every rank."""
    counts = comm.allgather(int(free.sum()))
    places, first = np.flatnonzero(free), sum(counts[: comm.rank])
    rows = np.zeros((len(places), sum(counts)))
    for column in range(sum(counts)):
        unit = np.zeros(len(free))
        if 0 <= column - first < len(places):
            unit[places[column - first]] = 1
        rows[:, column] = product(unit)[free]
    return np.vstack(comm.allgather(rows))


def ritz_values(
    product: Product,
    start: np.ndarray,
    comm: MPI.Comm,
    key: Callable[[np.ndarray], np.ndarray],
    size: int,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Arnoldi's method with thick restarts, which seeks the eigenvalues with the least `key`.

    Each cycle yields its Ritz values in that order, and their residuals. All has the precision
    of `start`.
    """
    basis, kept = np.zeros((size + 1, len(start)), start.dtype), 0
    H = np.zeros((size + 1, size), start.dtype)
    basis[0] = start / np.sqrt(comm.allreduce(start @ start))
    del start
    while True:
        for j in range(kept, size):
            w = basis[j + 1]  # which is overwritten in place, as these vectors may be long
            w[:] = product(basis[j])
            for _ in range(2):  # once leaves the basis far from orthogonal
                along = comm.allreduce(basis[: j + 1] @ w)
                w -= along @ basis[: j + 1]
                H[: j + 1, j] += along
            H[j + 1, j] = np.sqrt(comm.allreduce(w @ w))
            if invariant := H[j + 1, j] <= _INVARIANT * np.abs(H[:, j]).max():
                break
            w /= H[j + 1, j]
        values, vectors = comm.bcast(np.linalg.eig(H[: j + 1, : j + 1]))
        order = np.argsort(key(values), kind="stable")
        yield values[order], H[j + 1, j] * np.abs(vectors[-1, order])
        if invariant:
            return
        wanted = vectors[:, [i for i in order if values[i].imag >= 0][: size // 4]]
        pairs = wanted.imag[:, wanted.imag.any(axis=0)]
        Q = comm.bcast(np.linalg.qr(np.hstack([wanted.real, pairs]))[0])
        kept, before, H = Q.shape[1], H, np.zeros_like(H)
        H[:kept, :kept], H[kept, :kept] = Q.T @ before[:size] @ Q, before[size] @ Q
        basis[:kept], basis[kept] = Q.T @ basis[:size], basis[size]
