"""The solution's fields as DOLFINx functions of their own."""

import math
from collections.abc import Collection

import basix.ufl
import numpy as np
from dolfinx import fem

from dgstudy.discrete.discretisation import Discretisation
from dgstudy.discrete.spaces.interpolation import cell_unknowns, is_nodal
from dgstudy.fenicsx.elements import stored_components
from dgstudy.fenicsx.spaces import collapse
from dgstudy.fenicsx.types import Element
from dgstudy.methods.layout import Layout
from dgstudy.problems.regions import RegionNames


class Functions:
    """The solution's fields, each as a function of its own. Collective."""

    def __init__(self, d: Discretisation) -> None:
        self._d = d
        self._sources = [_Source(d.layout, d.solution, None)]
        self._sources += [_Source(p.layout, p.function, p.name) for p in d.local]

    def in_cells(self, names: Collection[str] | None = None) -> dict[str, fem.Function]:
        """Copies, by name, of those that do not live on facets, or of these among them."""
        return self._named({*(names or self._d.fields)} - {*self._d.on_facets})

    def nodal(self) -> dict[str, fem.Function]:
        """Copies of all, in spaces that a `Sampler` can evaluate."""
        # A mapped vector is a polynomial on affine cells only.
        degree = self._d.degree + 2 * (not self._d.problem.terms.domain.affine)
        return {
            name: f if is_nodal(f.ufl_element()) else broken(f, degree)
            for name, f in self._named(self._d.fields).items()
        }

    def _named(self, names: Collection[str]) -> dict[str, fem.Function]:
        return {name: f for source in self._sources for name, f in source.functions(names).items()}


class _Source:
    def __init__(self, layout: Layout, whole: fem.Function, local: str | None) -> None:
        self._layout, self._whole, self._local = layout, whole, local
        self._collapsed: dict[int, tuple[fem.FunctionSpace, np.ndarray]] = {}

    def functions(self, names: Collection[str]) -> dict[str, fem.Function]:
        found = {}
        for unknown, parts in list(self._layout.parts())[: 1 if self._local else None]:
            if not any((self._local or name) in names for name in unknown.names):
                continue
            whole = self._sum([_unpacked(self._part(i)) for i in parts])
            if unknown.regions:
                whole = self._cut_off(whole, unknown.regions)
            if len(unknown.names) == 1:
                found[self._local or unknown.names[0]] = whole
                continue
            first = 0
            for name in unknown.names:
                shape = self._layout.problem.shapes[name]
                found[name] = _components(whole, first, shape)
                first += math.prod(shape)
        for name, function in found.items():
            function.name = name
        return found

    def _part(self, index: int) -> fem.Function:
        if len(self._layout.elements) == 1:
            return self._whole.copy()
        if index not in self._collapsed:
            self._collapsed[index] = collapse(self._whole.function_space, index)
        space, places = self._collapsed[index]
        function = fem.Function(space)
        function.x.array[:] = self._whole.x.array[places]
        return function

    def _cut_off(self, function: fem.Function, regions: RegionNames) -> fem.Function:
        """A discontinuous copy that is zero outside the regions."""
        terms, element = self._layout.problem.terms, function.ufl_element()
        mapped = not (is_nodal(element) or terms.domain.affine)
        result = broken(function, element.embedded_superdegree + 2 * mapped)
        result.x.array[cell_unknowns(result.function_space)[~terms.regions.inside(regions)]] = 0
        return result

    def _sum(self, functions: list[fem.Function]) -> fem.Function:
        if len(functions) == 1:
            return functions[0]
        total, *others = (broken(function, self._layout.degree) for function in functions)
        total.x.array[:] += sum(other.x.array for other in others)
        return total


def broken(
    function: fem.Function,
    degree: int,
    variant: basix.LagrangeVariant = basix.LagrangeVariant.gll_warped,
) -> fem.Function:
    """Its interpolant in the discontinuous Lagrange space. Collective."""
    mesh, shape = function.function_space.mesh, function.ufl_shape or None
    element: Element = basix.ufl.element("DG", mesh.basix_cell(), degree, variant, shape=shape)
    result = fem.Function(fem.functionspace(mesh, element), name=function.name)
    result.interpolate(function)
    result.x.scatter_forward()
    return result


def _unpacked(function: fem.Function) -> fem.Function:
    """With all entries of a symmetric tensor stored."""
    symmetric = function.ufl_element().is_symmetric
    return _components(function, 0, function.ufl_shape) if symmetric else function


def _components(whole: fem.Function, first: int, shape: tuple[int, ...]) -> fem.Function:
    scalar = whole.ufl_element().sub_elements[0]
    element = basix.ufl.blocked_element(scalar, shape) if shape else scalar
    function = fem.Function(fem.functionspace(whole.function_space.mesh, element))
    chosen = stored_components(whole.ufl_element())[first : first + math.prod(shape)]
    values = whole.x.array[cell_unknowns(whole.function_space)[..., chosen]]
    function.x.array[cell_unknowns(function.function_space)] = values
    return function
