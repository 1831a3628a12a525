"""Whether a complex form keeps to a half plane, so that Re(e^{iθ} a) is coercive for some θ.

The real system for both parts cannot tell, as it has each eigenvalue and also its conjugate.
"""

from contextlib import suppress

import numpy as np

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.spaces.interpolation import cell_unknowns, part_of

# In radians. A real form that is indefinite fills a closed half plane, and an absorbing term turns
# its eigenvalues by about kh. The half plane must leave more room than that on a small box.
_MARGIN = 0.01
_DIRECTIONS = 32


def paired_unknowns(d: Discretisation, among: np.ndarray) -> np.ndarray:
    """Two rows: the unknowns of the real parts, and those of their imaginary parts."""
    parts = (cell_unknowns(part_of(d.space, i)) for i in range(len(d.layout.elements)))
    pairs = np.unique(np.vstack([part.reshape(-1, 2) for part in parts]), axis=0)
    return pairs[np.isin(pairs, among).all(axis=1)].T


def complex_matrix(matrix: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """B + iC for the real matrix [[B, −C], [C, B]]. A term in the conjugate of u is left out."""
    (a, b), (c, d) = ([matrix[np.ix_(rows, columns)] for columns in pairs] for rows in pairs)
    return (a + d + 1j * (c - b)) / 2


def directions(values: np.ndarray, noise: float) -> np.ndarray:
    """Some angles θ for which every Re(e^{−iθ} value) is positive; none if there is no room."""
    angles = np.sort(np.angle(values[np.abs(values) > noise * np.abs(values).max()]))
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    room = gaps.max() - np.pi
    if room < _MARGIN:
        return np.zeros(0)
    return angles[gaps.argmax()] - np.pi / 2 + room * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS


def is_coercive(matrix: np.ndarray, angles: np.ndarray, noise: float) -> bool:
    """Whether the Hermitian part of e^{−iθ} times the matrix is positive for one of these θ."""
    allowance = noise * np.linalg.norm(matrix, 1) * np.eye(len(matrix))
    for angle in angles:
        turned = np.exp(-1j * angle) * matrix
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(turned + turned.conj().T + allowance)
            return True
    return False
