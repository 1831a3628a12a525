"""The convex patches into which flat faces that lie on each other cut one another."""

import math
from collections import defaultdict
from itertools import pairwise

import numpy as np

from dgstudy.meshes.validation.bounding_boxes import BoxTree
from dgstudy.meshes.validation.surface import DEPTH, ROUND_OFF, ExteriorFacets

type Point = list[float]
type Polygon = list[Point]
type Wall = list[float]  # a point of a face's edge, and the unit vector from there into the face


def overlay(
    surface: ExteriorFacets, facets: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The vertices of the patches of these exterior facets, and the patch of each vertex.

    Then for each patch its two facets, of which the second is -1 where nothing covers the first,
    and the distance within which points count as one.
    """
    x, normals = surface.x[facets], surface.normals[facets]
    edges = np.roll(x, -1, axis=1) - x
    inward = np.cross(normals[:, None], edges)
    inward /= np.linalg.norm(inward, axis=2, keepdims=True)
    depths = ((surface.centres[facets, None] - x) * inward).sum(axis=2, keepdims=True)
    inward *= np.sign(depths)
    reach = 2 * tolerance * np.abs(depths).min(axis=(1, 2)) + 4 * ROUND_OFF * np.abs(x).max()
    polygons, walls = x.tolist(), np.concatenate([x, inward], axis=2).tolist()

    patches: list[tuple[Polygon, int, int, float]] = []
    covers, covered = defaultdict(list), np.zeros(len(facets))
    for a, b in _facing(surface, facets, inward, reach).tolist():
        near, patch = float(min(reach[a], reach[b])), polygons[a]
        for wall in walls[b]:
            patch = _halves(patch, wall, near)[0]
        if patch:
            patches.append((patch, facets[a], facets[b], near))
            covered[[a, b]] += _area(patch)
            covers[a].append(b)
            covers[b].append(a)
    for a, polygon in enumerate(polygons):
        if covered[a] < (1 - 10 * tolerance) * _area(polygon):
            rest, near = [polygon], float(reach[[a, *covers[a]]].min())
            for b in covers[a]:
                rest = [part for whole in rest for part in _without(whole, walls[b], near)]
            patches += [(part, facets[a], -1, near) for part in rest]
    return (
        np.array([point for patch, *_ in patches for point in patch]),
        np.arange(len(patches)).repeat([len(patch) for patch, *_ in patches]),
        np.array([patch[1:3] for patch in patches]),
        np.array([patch[3] for patch in patches]),
    )


def _facing(
    surface: ExteriorFacets, facets: np.ndarray, inward: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """The pairs that face each other in one plane, and that no edge of either separates."""
    x, normals = surface.x[facets], surface.normals[facets]
    margin = 4 * DEPTH * surface.thickness[facets] + reach
    boxes = BoxTree(x.min(axis=1) - margin[:, None], x.max(axis=1) + margin[:, None])
    found = []
    for a, b in boxes.meeting(boxes):
        opposed = (a < b) & ((normals[a] * normals[b]).sum(axis=1) < -0.999)
        a, b = a[opposed], b[opposed]
        meet, level = np.ones(len(a), bool), np.zeros(len(a), bool)
        for own, other in ((a, b), (b, a)):
            offsets = x[other, None] - x[own, :, None]
            depths = np.einsum("iwvk,iwk->iwv", offsets, inward[own]).max(axis=2).min(axis=1)
            meet &= depths > np.minimum(reach[a], reach[b])
            level |= (
                np.abs(np.einsum("ivk,ik->iv", offsets[:, 0], normals[own])).max(axis=1)
                <= margin[own]
            )
        found.append(np.column_stack([a, b])[meet & level])
    return np.unique(np.concatenate(found), axis=0)


def _halves(polygon: Polygon, wall: Wall, near: float) -> tuple[Polygon, Polygon]:
    """The parts inside and outside a wall. Points that are `near` to it lie on it."""
    x, y, z, u, v, w = wall
    depths = [(p[0] - x) * u + (p[1] - y) * v + (p[2] - z) * w for p in polygon]
    if not polygon or max(depths) <= near:
        return [], polygon
    if min(depths) >= -near:
        return polygon, []
    inside, outside = [], []
    for i, (point, depth) in enumerate(zip(polygon, depths, strict=True)):
        last, before = polygon[i - 1], depths[i - 1]
        if min(depth, before) < -near and max(depth, before) > near:
            share = before / (before - depth)
            crossing = [p + share * (q - p) for p, q in zip(last, point, strict=True)]
            inside.append(crossing)
            outside.append(crossing)
        if depth >= -near:
            inside.append(point)
        if depth <= near:
            outside.append(point)
    return inside, outside


def _without(polygon: Polygon, walls: list[Wall], near: float) -> list[Polygon]:
    """Convex parts that make up the polygon less the face with these walls."""
    parts, inside = [], polygon
    for wall in walls:
        inside, outside = _halves(inside, wall, near)
        parts.append(outside)
    return [part for part in parts if part] if inside else [polygon]


def _area(polygon: Polygon) -> float:
    rays = [[q - p for p, q in zip(polygon[0], point, strict=True)] for point in polygon[1:]]
    return sum(
        math.hypot(b * w - c * v, c * u - a * w, a * v - b * u) / 2
        for (a, b, c), (u, v, w) in pairwise(rays)
    )
