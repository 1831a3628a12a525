"""What a method or a measure is given to write its forms with."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dgstudy.errors import CaseError, DataError, suggest
from dgstudy.fenicsx.elements import Trace, continuous_trace, raised, trace_in
from dgstudy.fenicsx.mesh import is_simplex
from dgstudy.fenicsx.types import Element, Expr, Form, Shape, UflMeasure
from dgstudy.methods.layout import Counterpart, Layout, Unknown
from dgstudy.methods.regions import Region
from dgstudy.problems.facets import Facets, FacetSize, on_own_facet
from dgstudy.problems.findings import Findings
from dgstudy.problems.interface import Fields
from dgstudy.problems.problem import Problem
from dgstudy.problems.regions import RegionNames
from dgstudy.problems.sizes import facet_sizes

# An element or its family's name. A list of them is the sum of their spaces.
type Space = Element | str | list[Element | str]
type Further = Space | tuple[Space, Counterpart]  # with its exact value, unless that is u


class Setting:
    """One mesh, one degree and the problem's data: the `s` that a method or a measure is given.

    Attributes:
        mesh: The DOLFINx mesh.
        degree: The degree of u.
        parameters: The study's parameters as Constants, by name.
        n: The facet normal.
        dx: The measure over cells. An integral without a quadrature degree gets one that suits its
            data, also over facets.
        dS: The measure over interior facets, apart from the equation's interfaces.
        problem: Has `source`, `volume(u, v)` (the integrand of `galerkin`) and the coefficients:
            `diffusion`, `advection` and `reaction` (None if absent), `viscosity`, `mu` and
            `lambda_`, or those of your own equation.
    """

    def __init__(
        self, problem: Problem, degree: int, before_collective: Callable[[Layout | None], None]
    ) -> None:
        """`before_collective` is called before the ranks build a space, with the layout if any."""
        self.problem, self.mesh, self.n = problem, problem.mesh, problem.n
        self.partition = problem.terms.domain.partition
        self.degree = degree + (self.partition.lowest if self.partition else 0)
        self.parameters = problem.terms.parameters
        self.dx: UflMeasure = ufl.Measure("dx", domain=self.mesh)
        self.dS: UflMeasure = ufl.Measure("dS", domain=self.mesh)
        if problem.interfaces:
            self.dS = problem.terms.regions.dS((), [*problem.interfaces])
        self.findings = Findings()
        self.takes_slip = False  # the method has asked for those walls, to treat them itself
        self.growths: dict[int, float] = {}  # by the identity of the method's Constants
        self._before_collective = before_collective
        self._layouts: list[tuple[fem.FunctionSpace, Layout]] = []
        self._facet_elements: list[Element] = []
        self._sizes: dict[FacetSize, np.ndarray] = {}
        self._lengths: dict[tuple[FacetSize, float], Expr] = {}

    def element(
        self,
        family: str,
        degree: int | None = None,
        scalar: bool = False,
        shape: Shape | None = None,
    ) -> Element:
        """A Basix element, by default of the setting's degree and of the solution's shape.

        The families "Trace" and "continuous trace" live on facets.
        """
        degree, cell = self.degree if degree is None else degree, self.mesh.basix_cell()
        if family.lower() == "trace":
            element: Element = Trace(cell.name, degree)
        elif family.lower() == "continuous trace":
            element = continuous_trace(cell.name, degree)
        else:
            element = basix.ufl.element(family, cell, degree)
        shape = () if scalar else self.problem.shape if shape is None else shape
        if shape and not element.reference_value_shape:
            element = basix.ufl.blocked_element(element, tuple(shape))
        if family.lower().endswith("trace"):
            self._facet_elements.append(element)
        return element

    def arguments(
        self, element: Space, *others: Space | None, **further: Further
    ) -> tuple[Any, Any]:
        """u and v; for several spaces, the tuples of their trial and of their test functions.

        A space is an element, its family's name, or a list of them for their sum. Give one for
        each of the equation's fields, in order, as for (u, pressure) and (v, q). With a single
        space for several fields, u and v are vectors of all components. A further field is a
        keyword, with its space and its exact value: `flux=("RT", lambda u: -grad(u))`.
        """
        if not isinstance(element, str | list) and element.is_mixed:  # for the method to split
            layout = self._layout([*element.sub_elements], {})
            space = self._space(layout, whole=True)
            return ufl.TrialFunction(space), ufl.TestFunction(space)
        return self._arguments(self._layout([element, *others], further), whole=True)

    def local(
        self, element: Space, *others: Space, exact: Counterpart | None = None
    ) -> tuple[Any, Any]:
        """Like `arguments`, on discontinuous spaces, for a problem on each cell.

        The first space is that of the problem's field, and `exact` gives that field's exact value.
        """
        unknowns = [Unknown(("",), self._elements(element, self.problem.shape))]
        if exact or unknowns[0].elements[0].reference_value_shape == self.problem.shape:
            unknowns = [self._further("", element if exact is None else (element, exact))]
        for i, space in enumerate(others):
            # A multiplier that fixes the mean stays constant on a cell of a higher degree.
            if not isinstance(space, str | list) and not space.embedded_superdegree:
                unknowns.append(Unknown((f"{i}",), (space,)))
            else:
                unknowns.append(Unknown((f"{i}",), self._elements(space, ())))
        return self._arguments(Layout(self.problem, unknowns), whole=False)

    def galerkin(self, u: Expr, v: Expr) -> tuple[Form, Form]:
        """a and L with the cell terms and the natural boundary terms, which most methods share.

        The terms of a multiplier, such as the pressure, are left out.
        """
        a, L = self.problem.natural(u, v)
        source = ufl.inner(self.problem.source, v)
        return self.problem.volume(u, v) * self.dx + a, source * self.dx + L

    def explicit[T](self, term: T) -> T:
        """An integrand or a form, marked as one that `imex2` and `imex3` take explicitly.

        In `galerkin`, advection and nonlinear reaction are marked already.
        """
        return self.problem.explicit(term)

    def facets(self, size: FacetSize = "volume", power: float = 1) -> list[Facets]:
        """The interior facets, then each Dirichlet part. Their `h` is h_F to the given power."""
        h, zero = self._length(size, power), ufl.zero(*self.problem.shape)
        smaller = (ufl.min_value if power >= 0 else ufl.max_value)(h("+"), h("-"))
        return [
            Facets(self.dS, self.problem.terms.embedding.across(self.n), smaller, zero, True),
            *(
                Facets(p.ds, self.n, h, g, False, None, p.facets)
                for p, g in self.problem.weak_data()
            ),
        ]

    def boundary(self, *kinds: str, size: FacetSize = "volume", power: float = 1) -> list[Facets]:
        """The parts of the boundary that have one of these kinds of condition, or any."""
        for kind in set(kinds) - set(known := self.problem.equation.boundaries):
            raise CaseError(
                f's.boundary: "{kind}" is not a kind of boundary. {suggest(kind, known)}'
            )
        h = self._length(size, power)
        self.takes_slip |= "slip" in kinds
        return [
            Facets(b.part.ds, self.n, h, b.value, False, b.alpha, b.part.facets)
            for b in self.problem.boundaries
            if b.kind in kinds or not kinds
        ]

    def region(self, *names: str) -> Region:
        """A region of the mesh, or several together, with its own `dx`, `dS` and `facets()`."""
        return Region(self.problem, self._regions(names), self.facets, self.boundary)

    def interface(
        self, first: str, second: str, size: FacetSize = "volume", power: float = 1
    ) -> Facets:
        """The facets between two regions. The side "+" is the first, and `n` points out of it.

        `data` holds the right-hand side of each of the equation's conditions there, by its name.
        """
        problem, (first, second) = self.problem, self._regions((first, second))
        if (second, first) in problem.interfaces:
            raise CaseError(f's.interface: write ("{second}", "{first}"), as the equation does')
        data: Any = {
            name: problem.terms.zeros(c.ufl_shape)
            + (problem.at(c, problem.exact) if problem.exact else ufl.zero(*c.ufl_shape))
            for name, c in problem.interfaces.get((first, second), {}).items()
        }
        measure = problem.terms.regions.interface((first, second))
        return replace(self.facets(size, power)[0], measure=measure, data=data)

    def _regions(self, names: Sequence[str]) -> RegionNames:
        for name in sorted({*map(str, names)} - {*(known := self.problem.terms.domain.regions)}):
            cure = suggest(name, known) if known else "Give it some, as by mesh.regions"
            raise CaseError(f'"{name}" is not a region of the mesh. {cure}')
        return tuple(map(str, names))

    def cell_boundaries(self, size: FacetSize = "volume", power: float = 1) -> Facets:
        """All facets as each cell sees them, with its outward normal and its own h_F."""
        h, zero = self._length(size, power), ufl.zero(*self.problem.shape)
        return Facets(self.problem.terms.ds("cell boundaries", None), self.n, h, zero, False)

    def cell_width(self) -> Expr:
        """The least height of each cell over one of its facets, for integrals over cells."""
        self._before_collective(None)
        heights = self.sizes("volume") * (self.mesh.topology.dim if is_simplex(self.mesh) else 1)
        return self.problem.terms.cellwise(heights.min(axis=1))

    def ds(self, name: str) -> UflMeasure:
        """The measure over the part of the boundary that the mesh calls so."""
        return self.problem.terms.ds(("named", name), self.problem.terms.domain.facets(name))

    def rates(self, symmetric: bool = True) -> dict[str, float]:
        """The optimal rates. Without adjoint consistency, the weaker norms gain nothing."""
        return self.problem.rates(self.degree, float(symmetric))

    def growth(self, axis: object) -> float:
        """The power of 1/h that an axis grows like, as 1 for "2/h". For a function in `rates`."""
        return self.growths.get(id(axis), 0.0)

    def sizes(self, kind: FacetSize) -> np.ndarray:
        if kind not in self._sizes:
            self._sizes[kind] = facet_sizes(self.problem.terms, kind)
        return self._sizes[kind]

    def _length(self, size: FacetSize, power: float) -> Expr:
        if (size, power) not in self._lengths:
            self._before_collective(None)
            values = self.problem.terms.cellwise(self.sizes(size) ** power)
            self._lengths[size, power] = on_own_facet(values, self.mesh)
        return self._lengths[size, power]

    def layout_of(self, form: Form) -> Layout:
        """That of the form's test space, which the method may have made by itself."""
        space = form.arguments()[0].ufl_function_space()
        for known, layout in self._layouts:
            if known is space:
                return layout
        element = space.ufl_element()
        return self._layout(list(element.sub_elements) if element.is_mixed else [element], {})

    def _layout(self, spaces: list[Space | None], further: dict[str, Further]) -> Layout:
        equation = self.problem.equation
        named = [further.pop(name) for name in equation.fields if name in further]
        given = [space for space in (*spaces, *named) if space is not None]
        groups: list[tuple[str, ...]] = [(name,) for name in equation.fields]
        if len(given) < len(equation.primal):
            groups = [tuple(equation.primal), *groups[len(equation.primal) :]]
        plain = [space for space in given if not isinstance(space, tuple)]
        if len(given) > len(groups) or len(plain) < len(given):
            raise CaseError(
                f"s.arguments takes a space for each field of {equation.name} "
                f"({', '.join(equation.fields)}). Name a further one, with its exact value, as "
                'in s.arguments("DG", flux=("RT", lambda u: -grad(u)))'
            )
        unknowns = [self._of_equation(*pair) for pair in zip(groups, plain, strict=False)]
        unknowns += [self._further(name, entry) for name, entry in further.items() if entry]
        return Layout(self.problem, unknowns)

    def _space(self, layout: Layout, whole: bool) -> fem.FunctionSpace:
        self._before_collective(layout if whole else None)
        space = fem.functionspace(self.mesh, layout.element)
        self._layouts.append((space, layout))
        return space

    def _arguments(self, layout: Layout, whole: bool) -> tuple[Any, Any]:
        space = self._space(layout, whole)
        trial, test = layout.split(ufl.TrialFunction(space)), layout.split(ufl.TestFunction(space))
        return (tuple(trial), tuple(test)) if len(trial) > 1 else (trial[0], test[0])

    def _elements(self, space: Space, shape: Shape) -> tuple[Element, ...]:
        listed = space if isinstance(space, list) else [space]
        elements = (self.element(e, shape=shape) if isinstance(e, str) else e for e in listed)
        return tuple(raised(e, self.partition.spread if self.partition else 0) for e in elements)

    def _of_equation(self, names: tuple[str, ...], space: Space) -> Unknown:
        shape = self.problem.shapes[names[0]] if len(names) == 1 else self.problem.shape
        elements = self._elements(space, shape)
        self._require_shape(" and ".join(names), elements, shape)
        equation = self.problem.equation
        regions, *others = {equation.regions.get(name, ()) for name in names}
        if others:
            raise DataError(
                f"{' and '.join(names)} live on different regions, so one space cannot hold them. "
                "Write a method that gives s.arguments a space for each"
            )
        return Unknown(names, elements, essential=names[0] in equation.primal, regions=regions)

    def _further(self, name: str, entry: Further) -> Unknown:
        """Without a counterpart, it is another approximation of u."""
        problem = self.problem
        space, given = entry if isinstance(entry, tuple) else (entry, None)
        wanted = list(inspect.signature(given).parameters) if given else []

        def counterpart(fields: Fields) -> Expr:
            if given is None:
                return problem.u(fields)
            named = [fields[n] for n in wanted] if set(wanted) <= fields.keys() else fields.values()
            return ufl.as_ufl(given(*list(named)[: len(wanted)]))

        shape = counterpart(problem.symbols).ufl_shape
        elements = self._elements(space, shape)
        self._require_shape(f"{name or 'the local field'}, by its exact value,", elements, shape)
        on_facets = trace_in(elements[0]) is not None or any(
            elements[0] is element for element in self._facet_elements
        )
        # It lives wherever one of the fields does that give its exact value.
        fields = [*problem.equation.fields]
        sources = wanted if set(wanted) <= {*fields} else fields[: len(wanted)]
        supports = [problem.equation.regions.get(n, ()) for n in sources or problem.equation.primal]
        return Unknown(
            (name,),
            elements,
            lambda fields: problem.at(counterpart(problem.symbols), fields),
            on_facets,
            essential=on_facets and given is None,
            regions=tuple(sorted({*sum(supports, ())})) if name and all(supports) else (),
        )

    def _require_shape(self, name: str, elements: Sequence[Element], shape: Shape) -> None:
        for element in elements:
            if (own := element.reference_value_shape) != shape and len(shape) < 2:
                raise CaseError(f"{name} has the shape {shape}, but its element has {own}")
