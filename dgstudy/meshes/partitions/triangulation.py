"""Triangles that cover polygons, convex or not, and use no points but their vertices.

Triangles that all turn the way a simple polygon does cover it exactly once. So the best of these
triangulations can be found by dynamic programming, without a test for crossing diagonals.
"""

import numpy as np

from dgstudy import limits
from dgstudy.errors import StudyError
from dgstudy.meshes.topology import by_label
from dgstudy.meshes.validation.surface import ROUND_OFF
from dgstudy.meshes.validation.validity import position

_BATCH = 2**18  # entries of the table of costs: this keeps the work in the cache


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def triangulate(
    points: np.ndarray, nodes: np.ndarray, owners: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The triangles and the polygon of each. `nodes` go round each polygon in turn.

    In 3D the polygons must be flat.
    """
    triangles, parents = [np.zeros((0, 3), np.int64)], [np.zeros(0, np.int64)]
    for entries in by_label(owners):
        size = entries.shape[1]
        _require_ring(points, nodes[entries])
        for rings in np.array_split(
            nodes[entries], min(len(entries), 1 + entries.size * size // _BATCH)
        ):
            triangles.append(_best(points, rings).reshape(-1, 3))
        parents.append(owners[entries[:, 0]].repeat(size - 2))
    order = np.argsort(np.concatenate(parents), kind="stable")
    return np.concatenate(triangles)[order], np.concatenate(parents)[order]


def _require_ring(points: np.ndarray, rings: np.ndarray) -> None:
    size, place = rings.shape[1], position(points[rings[0]].mean(axis=0))
    if size < 3:
        raise StudyError(f"the polygon at {place} has fewer than three vertices. Remove it.")
    if size > limits.POLYGON_VERTICES:
        raise StudyError(
            f"the cell at {place} has {size:,} vertices and hanging nodes, which is past the limit "
            f"of {limits.POLYGON_VERTICES:,}. Divide it."
        )
    ordered = np.sort(rings, axis=1)
    if len(twice := ordered[:, 1:][np.diff(ordered, axis=1) == 0]):
        raise StudyError(
            f"a polygon touches itself at {position(points[twice[0]])}. Divide it there."
        )


def _best(points: np.ndarray, rings: np.ndarray) -> np.ndarray:
    """The triangles with the least sum of squared sides over area: (polygons, triangles, 3)."""
    count, size = rings.shape
    plane = _in_plane(points[rings])
    noise = ROUND_OFF * np.abs(plane).max(axis=1).T
    plane = plane - plane[:, :1]
    turn = np.sign(cross(plane, np.roll(plane, -1, axis=1)).sum(axis=1))
    x, y = plane[:, :, 0].T * turn, np.ascontiguousarray(plane[:, :, 1].T)
    # For the part of the polygon from vertex i to vertex j: its cost, and the apex over ij.
    cost, apex = np.zeros((size, size, count)), np.zeros((size, size, count), np.int16)
    for span in range(2, size):
        i = np.arange(size - span)[:, None]
        j, k = i + span, i + np.arange(1, span)
        ax, ay, bx, by = x[k] - x[i], y[k] - y[i], x[j] - x[i], y[j] - y[i]
        area = ax * by - ay * bx
        doubt = noise[0] * (abs(ay) + abs(by)) + noise[1] * (abs(ax) + abs(bx))
        solid = area > doubt + 4e-10 * abs(ax * by)
        squares = ax * (ax - bx) + bx * bx + ay * (ay - by) + by * by
        total = np.divide(squares, area, out=np.full(area.shape, np.inf), where=solid)
        total += cost[i, k] + cost[k, j]
        cost[i[:, 0], j[:, 0]] = total.min(axis=1)
        apex[i[:, 0], j[:, 0]] = i + 1 + total.argmin(axis=1)
    if len(failed := np.flatnonzero(~np.isfinite(cost[0, -1]))):
        raise _refusal(points[rings[failed[0]]])

    polygon, i, j = np.arange(count), np.zeros(count, np.int64), np.full(count, size - 1)
    found = []
    while len(polygon):
        k = apex[i, j, polygon]
        found.append(np.column_stack([polygon, i, k, j]))
        polygon, i, j = np.tile(polygon, 2), np.append(i, k), np.append(k, j)
        polygon, i, j = (v[j - i > 1] for v in (polygon, i, j))
    rows = np.concatenate(found)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    return rings[rows[:, :1], rows[:, 1:]].reshape(count, size - 2, 3)


def _in_plane(x: np.ndarray) -> np.ndarray:
    """Polygons in space without the coordinate along which each is flattest."""
    if x.shape[2] == 2:
        return x
    local = x - x[:, :1]
    across = np.abs(np.cross(local, np.roll(local, -1, axis=1)).sum(axis=1)).argmax(axis=1)
    return np.take_along_axis(x, (across[:, None, None] + np.arange(1, 3)) % 3, axis=2)


def _refusal(x: np.ndarray) -> StudyError:
    plane = _in_plane(x[None])[0]
    sides = np.roll(plane, -1, axis=0) - plane
    # How far the start and the end of side j lie to the left of side i.
    start = cross(sides[:, None], plane - plane[:, None])
    end = np.roll(start, -1, axis=1)
    straddles = np.sign(start) * np.sign(end) < 0
    for i, j in np.argwhere(straddles & straddles.T)[:1]:
        place = x[j] + start[i, j] / (start[i, j] - end[i, j]) * (x[(j + 1) % len(x)] - x[j])
        return StudyError(
            f"a polygon crosses itself at {position(place)}. List its vertices in order round it."
        )
    return StudyError(
        f"the polygon at {position(x.mean(axis=0))} has no area, or touches or crosses itself. "
        "List its vertices in order round it, each once."
    )
