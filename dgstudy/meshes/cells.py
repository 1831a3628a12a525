"""The reference cells, numbered as DOLFINx numbers them, and the maps from them to a mesh."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations, product

import basix
import numpy as np

type Entities = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class ReferenceCell:
    """A reference cell. Edges and faces are tuples of vertex numbers."""

    vertices: Entities
    edges: Entities = ()
    faces: Entities = ()

    @property
    def dim(self) -> int:
        return len(self.vertices[0])

    @property
    def size(self) -> int:
        """The number of vertices."""
        return len(self.vertices)

    @property
    def simplex(self) -> bool:
        return self.size == self.dim + 1

    @property
    def facets(self) -> Entities:
        return (((0,), (1,)), self.edges, self.faces)[self.dim - 1]

    @property
    def axes(self) -> list[int]:
        """The vertices at the ends of the coordinate axes."""
        return ([1, 2, 3] if self.simplex else [1, 2, 4])[: self.dim]


def _reference_cell(name: str) -> ReferenceCell:
    kind = basix.CellType[name]
    tables = basix.geometry(kind).astype(int).tolist(), *basix.topology(kind)[1:-1]
    return ReferenceCell(*(tuple(map(tuple, table)) for table in tables))


CELLS = {
    name: _reference_cell(name)
    for name in ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
}
FACET_TYPES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}  # by their vertices


@cache
def lagrange(
    cell: str, order: int, variant: int = basix.LagrangeVariant.equispaced
) -> basix.finite_element.FiniteElement:
    """The Lagrange element that describes the geometry of cells of this order."""
    family, kind = basix.ElementFamily.P, basix.CellType[cell]
    return basix.create_element(family, kind, order, basix.LagrangeVariant(variant))


@cache
def lattice(cell: str, order: int) -> np.ndarray:
    """The equispaced Lagrange nodes of the reference cell, one in each row."""
    return lagrange(cell, order).points


@cache
def facet_depths(cell: str) -> tuple[np.ndarray, np.ndarray]:
    """Slopes (facets, dim) and offsets of the affine functions that are 0 on one facet each.

    They are 1 at the other vertices, so the reference cell is where none is negative.
    """
    reference = CELLS[cell]
    depths = np.array([[v not in f for v in range(reference.size)] for f in reference.facets], int)
    return depths[:, reference.axes] - depths[:, :1], depths[:, 0]


@cache
def _monomials(cell: str, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The powers that span the nodes' space, and in them each function and its derivatives."""
    nodes = lattice(cell, order)
    powers = np.rint(nodes * order).astype(int)
    values = np.linalg.inv(np.prod(nodes[:, None] ** powers, axis=2))
    slopes = [
        ((powers[:, None] == powers - unit).all(axis=2) * (powers @ unit)) @ values
        for unit in np.eye(nodes.shape[1], dtype=int)
    ]
    return powers, np.hstack([values, *slopes])


def basis(cell: str, order: int, at: np.ndarray) -> np.ndarray:
    """The nodes' functions at reference points: (points, value and derivatives, nodes)."""
    powers, coefficients = _monomials(cell, order)
    monomials = np.ones((len(powers), len(at)))
    for x, power in zip(at.T, powers.T, strict=True):
        monomials *= np.array([x**k for k in range(order + 1)])[power]
    return (monomials.T @ coefficients).reshape(len(at), 1 + at.shape[1], len(powers))


def jacobians(cell: str, order: int, x: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The Jacobian of each cell at the reference point `at`. `x` is (cells, nodes, dim)."""
    gradients = basis(cell, order, np.asarray(at)[None])[0, 1:].T
    # Differences keep their digits in a tiny cell that is far from the origin.
    return np.tensordot(x - x[:, :1], gradients, axes=(1, 0))


def cofactors(matrices: np.ndarray) -> np.ndarray:
    """The cofactor matrices of a stack of matrices of size 1, 2 or 3."""
    if matrices.shape[1] == 1:
        return np.ones_like(matrices)
    if matrices.shape[1] == 2:
        return matrices[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    result = np.empty_like(matrices)
    for i, j in product(range(3), repeat=2):
        a, b = matrices[:, i - 2], matrices[:, i - 1]
        result[:, i, j] = a[:, j - 2] * b[:, j - 1] - a[:, j - 1] * b[:, j - 2]
    return result


def inverses(matrices: np.ndarray) -> np.ndarray:
    """The inverses of a stack of small matrices. A singular one gives infinities, and no error."""
    minors = cofactors(matrices)
    return minors.mT / np.einsum("ij,ij->i", matrices[:, 0], minors[:, 0])[:, None, None]


def diameters(cell: str, x: np.ndarray) -> np.ndarray:
    """The largest distance between two vertices of each cell."""
    largest = np.zeros(len(x))
    for a, b in combinations(range(CELLS[cell].size), 2):
        edge = x[:, a] - x[:, b]
        np.maximum(largest, np.einsum("ij,ij->i", edge, edge), out=largest)
    return np.sqrt(largest)


def all_affine(cell: str, order: int, x: np.ndarray) -> bool:
    """Whether every node lies where the affine map through its cell's first corner puts it."""
    if order == 1 and CELLS[cell].simplex:
        return True
    local = x - x[:, :1]
    axes = local[:, CELLS[cell].axes]
    gap = np.abs(local - lattice(cell, order) @ axes).max(axis=(1, 2))
    # Mesh generators place the nodes of a straight side to about ten digits.
    allowed = 1e-9 * np.linalg.norm(axes, axis=2).min(axis=1)
    return bool(np.all(gap <= allowed + 8 * np.finfo(float).eps * np.abs(x).max(axis=(1, 2))))
