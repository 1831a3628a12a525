"""The C code of a form: the header that kernels/residual.c lacks."""

import math
from collections.abc import Generator, Iterator, Mapping, Sequence

import numpy as np

from dgstudy.discrete.generated.bases import QuadratureRule, TabulatedBasis
from dgstudy.discrete.generated.integrands import Derivative, Integrand, PointValue
from dgstudy.discrete.generated.mass import InverseMass
from dgstudy.discrete.matrix_free.building import definition
from dgstudy.discrete.matrix_free.formulas import IN_C, literal
from dgstudy.discrete.matrix_free.reference import NotCovered
from dgstudy.formulas.tree import Node

_IN_C = IN_C | {name: f"any_{name}({{0}})" for name in ("sin", "cos", "exp", "log")}
_WIDEST = 8  # lanes; a row of traces is a whole number of vectors
_IN_REGISTERS = 25  # entries of a table
_LONGEST = 20_000  # steps at a point, past which the compiler needs minutes

type _Contraction = tuple[str, list[np.ndarray]]  # an array, and a table for each of its axes


class KernelSource:
    """Arrays in C are by derivative, component and node or point, and a facet's first by side."""

    def __init__(
        self,
        basis: TabulatedBasis,
        places: np.ndarray,
        integrands: Sequence[Integrand],
        mass: InverseMass | None,
    ) -> None:
        """`places` has the position of each unknown among a cell's, by component and node."""
        self._basis, self._components = basis, len(places)
        self._tables: dict[tuple[object, ...], tuple[str, np.ndarray]] = {}
        self._uniform: dict[Node, str] = {}
        self._arrays = 0
        self.constants: list[Node] = []  # in the order in which the code takes their values
        on_facets = [each for each in integrands if each.kind != "cell"]
        self._traced, self._loaded = (
            sorted({d for each in on_facets for d in each.derivatives(test)})
            for test in (False, True)
        )
        nodes = len(basis.facet.nodes)
        self._field = self._components * nodes
        self.trace_row, self.load_row = (
            _rounded(len(fields) * self._field, _WIDEST) for fields in (self._traced, self._loaded)
        )
        self.longest_row = _rounded(max(self.trace_row, self.load_row, 1), math.lcm(nodes, _WIDEST))
        functions = [*self._functions(integrands), *self._inverse(mass), *self._uniform_values()]
        sizes: dict[str, int | np.ndarray] = {
            "COMPONENTS": self._components,
            "NODES": len(basis.nodes),
            "FACETS": len(basis.corners),
            "FACET_NODES": nodes,
            "INTEGRALS": len(integrands),
            "TRACE_ROW": self.trace_row,
            "LOAD_ROW": self.load_row,
            "LONGEST_ROW": self.longest_row,
            "PLACES": np.argsort(places.ravel()),
        }
        definitions = [definition(*item) for item in (*sizes.items(), *self._tables.values())]
        definitions.append(f"static double uniform[{len(self._uniform) + 1}];\n")
        self.text = "".join(definitions) + "\n".join(functions) + "\n"

    def _functions(self, integrands: Sequence[Integrand]) -> Iterator[str]:
        cells: list[str] = []
        facets = []
        for index, integrand in enumerate(integrands):
            yield (
                f"SHARED void integral{index}(const lanes *restrict data, int64_t batch, "
                "const lanes *restrict in, lanes *restrict out) {"
            )
            if integrand.kind == "cell":
                yield from self._in_cells(integrand, add=bool(cells))
                cells.append(f"integral{index}(data[{index}], batch, u, r);")
            else:
                yield from self._on_facets(integrand)
                facets.append(f"if (integral == {index}) integral{index}(data, batch, in, out);")
            yield "}"
        yield "INLINE void cell_integrals(const lanes *const *data, int64_t batch,"
        yield "lanes *u, lanes *r) {"
        yield from cells or ["EACH(i, COMPONENTS * NODES) r[i] = ZERO;"]
        yield "}\nINLINE void facet_integral(int integral, const lanes *data, int64_t batch,"
        yield from ("lanes *in, lanes *out) {", *facets, "}")
        for head, macro, derivatives in (
            (
                "take_traces(int side, const lanes *restrict u,",
                "TRACE({}, side, u, {})",
                self._traced,
            ),
            (
                "add_loads(int side, const lanes *restrict row,",
                "LIFT({}, side, {}, u)",
                self._loaded,
            ),
        ):
            yield f"INLINE void {head} lanes *restrict {'u' if 'LIFT' in macro else 'row'}) {{"
            for index, derivative in enumerate(derivatives):
                tables = ", ".join(map(self._table, self._basis.traces(derivative)))
                yield macro.format(tables, f"row + {index * self._field}")
            yield "}"

    def _in_cells(self, integrand: Integrand, add: bool) -> Iterator[str]:
        basis, rule = self._basis, self._basis.rule_of(integrand.integral)
        arrays: dict[tuple[bool, int, Derivative], str] = {}
        state = []
        for derivative in integrand.derivatives(test=False):
            arrays[False, 0, derivative] = name = yield from self._array(len(rule.points))
            state.append((name, basis.factors(rule, derivative, weighted=False)))
        yield from self._spread("in", state)
        test = []
        for derivative in integrand.derivatives(test=True):
            arrays[True, 0, derivative] = name = yield from self._array(len(rule.points))
            test.append((name, [t.T for t in basis.factors(rule, derivative, weighted=True)]))
        yield from self._at_points(integrand, rule, arrays)
        yield from self._collect(test, "out", add)

    def _on_facets(self, integrand: Integrand) -> Iterator[str]:
        """A derivative's trace is a polynomial on the facet, like that of the function."""
        basis = self._basis.facet
        rule, sides = basis.rule_of(integrand.integral), 1 + (integrand.kind == "interior_facet")
        arrays: dict[tuple[bool, int, Derivative], str] = {}
        values, weighted = (basis.factors(rule, (), weighted) for weighted in (False, True))
        after: list[str] = []
        for side in range(sides):
            for derivative in integrand.derivatives(test=False):
                arrays[False, side, derivative] = name = yield from self._array(len(rule.points))
                start = side * self.longest_row + self._traced.index(derivative) * self._field
                yield from self._spread(f"in + {start}", [(name, values)])
            for index, derivative in enumerate(self._loaded):
                out = f"out + {side * self.longest_row + index * self._field}"
                if (twin := _opposite(integrand, derivative) * side) != 0:
                    after.append(
                        f"EACH(i, {self._field}) ({out})[i] = {twin} * ({out})[i - LONGEST_ROW];"
                    )
                elif derivative in integrand.derivatives(test=True):
                    arrays[True, side, derivative] = name = yield from self._array(len(rule.points))
                    after += self._collect([(name, [table.T for table in weighted])], out, False)
                else:
                    after.append(f"EACH(i, {self._field}) ({out})[i] = ZERO;")
        yield from self._at_points(integrand, rule, arrays)
        yield from after

    def _at_points(
        self,
        integrand: Integrand,
        rule: QuadratureRule,
        arrays: Mapping[tuple[bool, int, Derivative], str],
    ) -> Iterator[str]:
        count, whole, varying = len(rule.points), integrand.stored(False), integrand.stored(True)
        known = {node: f"data[{index}]" for index, node in enumerate(whole)}
        for index, node in enumerate(varying):
            known[node] = f"data[{len(whole) + index} + q * {len(varying)}]"
        for node in integrand.inputs:
            if isinstance(node.value, PointValue):
                known[node] = f"{arrays[node.value[:3]]}[{node.value.component * count} + q]"
            elif node not in known and node.operation != "number":
                place = self._uniform.setdefault(node, f"uniform[{len(self._uniform)}]")
                known[node] = f"all({place})"
        results = {
            f"{array}[{c * count} + q]": integrand.factors.get(
                PointValue(*key, c), integrand.algebra.zero
            )
            for key, array in arrays.items()
            for c in range(self._components)
            if key[0]
        }
        yield f"data += batch * {len(whole) + count * len(varying)};"
        yield f'_Pragma("GCC unroll 1") EACH(q, {count}) {{'
        if integrand.kind == "cell":
            entries = len(whole) + count * len(varying)
            yield f"prefetch(q, {count}, COMPONENTS * NODES, data + {entries}, {entries});"
        yield from _statements(results, known)
        yield "}"

    def _uniform_values(self) -> Iterator[str]:
        """Those that are the same at all points are found once in each call."""
        known: dict[Node, str] = {}
        stack, seen = list(self._uniform), set()
        while stack:
            if (node := stack.pop()) not in seen:
                seen.add(node)
                stack += node.operands
                if node.operation == "name":
                    known[node] = f"all(constants[{len(self.constants)}])"
                    self.constants.append(node)
        yield "static void find_uniform_values(const double *constants) {"
        yield from _statements({place: n for n, place in self._uniform.items()}, known, "[0]")
        yield "}"

    def _inverse(self, mass: InverseMass | None) -> Iterator[str]:
        yield "INLINE void invert_mass(const lanes *data, int64_t batch, lanes *restrict r) {"
        if mass:
            entries, nodes = mass.entries, len(self._basis.nodes)
            own = f"(data + {self._table(mass.weight_of)}[c] * {entries})"
            middle = yield from self._array(nodes)
            yield f"data += batch * {entries * len(mass.weights)};"
            each = "EACH(c, COMPONENTS) EACH(i, NODES)"
            if not mass.before:
                yield f"{each} {middle}[c * NODES + i] = r[c * NODES + i];"
                yield f"{each} {{ lanes sum = ZERO;"
                yield f"EACH(j, NODES) sum += {own}[i * NODES + j] * {middle}[c * NODES + j];"
                yield "r[c * NODES + i] = sum; }"
            else:
                yield from self._spread("r", [(middle, mass.before)])
                scaled = f"{middle}[c * NODES + i] * {own}[i % {entries}]"
                yield f"{each} {middle if mass.after else 'r'}[c * NODES + i] = {scaled};"
                yield from self._spread(middle, [("r", mass.after)] if mass.after else [])
        yield "}"

    def _spread(self, source: str, targets: list[_Contraction], axis: int = 0) -> Iterator[str]:
        """Sum factorisation from one array to several, which share the steps that they can."""
        for group in self._alike(targets, axis):
            target, tables = group[0]
            if axis == len(tables) - 1:
                for target, _ in group:
                    yield self._contraction(tables, axis, source, target, False)
            else:
                target = yield from self._array(_size_after(tables, axis))
                yield self._contraction(tables, axis, source, target, False)
                yield from self._spread(target, group, axis + 1)

    def _collect(
        self, sources: list[_Contraction], target: str, add: bool, axis: int = -1
    ) -> Iterator[str]:
        """The same from several arrays to their sum."""
        for group in self._alike(sources, axis):
            tables = group[0][1]
            own, arrays = len(tables) + axis, [source for source, _ in group]
            if own:
                arrays = [(yield from self._array(_size_after(tables, own - 1)))]
                yield from self._collect(group, arrays[0], False, axis - 1)
            for source in arrays:
                yield self._contraction(tables, own, source, target, add)
                add = True

    def _alike(self, products: list[_Contraction], axis: int) -> list[list[_Contraction]]:
        groups: dict[bytes, list[_Contraction]] = {}
        for product in products:
            groups.setdefault(product[1][axis].tobytes(), []).append(product)
        return list(groups.values())

    def _contraction(
        self, tables: list[np.ndarray], axis: int, source: str, target: str, add: bool
    ) -> str:
        """The axes before this one have had their turn."""
        before = self._components * math.prod(len(table) for table in tables[:axis])
        after = math.prod(table.shape[1] for table in tables[axis + 1 :])
        table, (rows, columns) = tables[axis], tables[axis].shape
        lines = max(count for count in range(1, 6) if before % count == 0)
        name, further = "contract", ""
        if sign := _mirror_sign(table):
            name, further, table = "contract_even_odd", f", {sign}", _halves(table)
        elif rows * columns > _IN_REGISTERS and lines > 1:
            name, further = "contract_tiled", f", {lines}"
        sizes = f"{rows}, {columns}, {before}, {after}"
        return f"{name}({self._table(table)}[0], {sizes}, {source}, {target}, {add:d}{further});"

    def _array(self, entries: int) -> Generator[str, None, str]:
        """Declares one with so many entries for each component, and returns its name."""
        self._arrays += 1
        yield f"WORK a{self._arrays}[{self._components * entries + 1}];"
        return f"a{self._arrays}"

    def _table(self, values: np.ndarray) -> str:
        key = values.shape, values.dtype.kind, values.tobytes()
        return self._tables.setdefault(key, (f"TABLE{len(self._tables)}", values))[0]


def _opposite(integrand: Integrand, derivative: Derivative) -> int:
    """−1 if a facet's two sides get opposite loads, as from a conservative flux, or else 0."""
    own = {v: node for v, node in integrand.factors.items() if v.derivative == derivative}
    mirrored = {
        v._replace(side=1 - v.side): integrand.algebra("negative", n) for v, n in own.items()
    }
    return -(own == mirrored)


def _statements(
    results: Mapping[str, Node], known: Mapping[Node, str], lane: str = ""
) -> list[str]:
    """Each step once, just before the first result that needs it."""
    names: dict[Node, str] = {}
    lines = []
    for target, result in results.items():
        stack = [result]
        while stack:
            node = stack[-1]
            if node in known or node in names:
                text = known.get(node)
            elif missing := [operand for operand in node.operands if operand not in names]:
                stack += missing
                continue
            elif node.operation == "number":
                text = literal(node.value)
            elif node.operation in _IN_C:
                text = _IN_C[node.operation].format(*(names[operand] for operand in node.operands))
            else:
                raise NotCovered(f"{node.operation} is taken of the solution or of the time")
            if stack.pop() not in names:
                names[node] = f"t{len(names)}"
                lines.append(f"lanes {names[node]} = {text};")
        lines.append(f"{target} = {names[result]}{lane};")
    if len(lines) > _LONGEST:
        raise NotCovered(f"an integrand has more than {_LONGEST} operations")
    return lines


def _mirror_sign(table: np.ndarray) -> int:
    """1 or −1 if reversing both axes gives the table times that, and the halves pay. Or else 0."""
    slack = 1e-14 * np.abs(table).max()
    signs = [s for s in (1, -1) if np.abs(table[::-1, ::-1] - s * table).max() <= slack]
    return signs[0] if signs and 4 <= table.shape[1] <= 20 and len(table) <= 20 else 0


def _halves(table: np.ndarray) -> np.ndarray:
    """The upper rows' factors of x[c] + x[-1 - c], of a middle x, and of x[c] - x[-1 - c]."""
    upper, odd = table[: (len(table) + 1) // 2], table.shape[1] // 2
    left, right = upper[:, :odd], upper[:, ::-1][:, :odd]
    return np.hstack([(left + right) / 2, upper[:, odd:-odd], (left - right) / 2])


def _size_after(tables: list[np.ndarray], axis: int) -> int:
    return math.prod(table.shape[index > axis] for index, table in enumerate(tables))


def _rounded(count: int, unit: int) -> int:
    return -(-count // unit) * unit
