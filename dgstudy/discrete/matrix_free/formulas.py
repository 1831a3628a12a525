"""Formulas compiled into one loop, where NumPy would pass over its arrays for every step."""

import ctypes
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from dgstudy.discrete.matrix_free.building import library
from dgstudy.discrete.matrix_free.reference import NotCovered
from dgstudy.formulas.bounds import nudged_operations
from dgstudy.formulas.tree import BESSEL, COMPARISONS, NUMPY, Node, Program

_LONGEST = 3000  # steps, past which the compiler takes longer than NumPy
_FEWEST = 8  # points: the widest vector's lanes
_COMPARED = 64  # points, in a check against NumPy
_OF_LIBM = ("tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "log10", "erf")
IN_C = {
    **{sign: f"{{0}} {sign} {{1}}" for sign in "+-*/"},
    **{sign: f"truth({{0}} {sign} {{1}})" for sign in COMPARISONS},
    **{name: f"BY_LANE(l, {name}({{0}}[l]))" for name in _OF_LIBM},
    "^": "BY_LANE(l, pow({0}[l], {1}[l]))",
    "atan2": "BY_LANE(l, atan2({0}[l], {1}[l]))",
    "negative": "-{0}",
    "abs": "magnitude({0})",
    "sign": "chosen({0} < 0, all(-1), truth({0} != 0))",
    "sin": "wave({0}, 0, &in_range)",
    "cos": "wave({0}, 1, &in_range)",
    "exp": "exponential({0}, &in_range)",
    "log": "logarithm({0}, &in_range)",
    "sqrt": "root({0})",
    "min": "chosen(({0} < {1}) | ({1} != {1}), {0}, {1})",
    "max": "chosen(({0} > {1}) | ({1} != {1}), {0}, {1})",
    "where": "chosen({0} != 0, {1}, {2})",
    "and": "{0} * {1}",
    "or": "truth({0} + {1} != 0)",
    "not": "1 - {0}",
}


def literal(value: object) -> str:
    """A number in all lanes."""
    return f"all({str(value).replace('inf', 'INFINITY').replace('nan', 'NAN')})"


class CompiledProgram(Program):
    """NumPy still takes what the compiled code cannot, so the results are always the same.

    If the code is found to differ from NumPy it is given up, and `notes` gets a remark.
    """

    def __init__(self, trees: Sequence[Node], notes: set[str] | None = None) -> None:
        super().__init__(trees)
        self._notes = set() if notes is None else notes
        self._calls = Counter[tuple[float, ...]]()  # by the values of the constants
        self._inputs = [value for operation, value, _ in self.steps if operation == "name"]

    def __call__(self, names: Mapping[object, object]) -> list[np.ndarray]:
        given = [np.asarray(names[name], float) for name in self._inputs]
        shape = np.broadcast_shapes(*(array.shape for array in given))
        if math.prod(shape) < _FEWEST or self._library is None:
            return super().__call__(names)
        arrays = [np.ascontiguousarray(np.broadcast_to(a, shape)) if a.ndim else a for a in given]
        addresses = np.array([array.ctypes.data for array in arrays], np.uintp)
        steps = np.array([array.ndim > 0 for array in arrays], np.uint8)
        results = np.empty((len(self.results), *shape))
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in (addresses, steps, results))
        in_range = self._library.evaluate(ctypes.c_int64(math.prod(shape)), *pointers)
        if not in_range:
            return super().__call__(names)
        constants = tuple(float(array) for array in arrays if not array.ndim)
        self._calls[constants] += 1
        # The first, second, fourth, ... call: all parts of the mesh get a turn, at little cost.
        if self._calls[constants].bit_count() == 1 and not self._agrees(arrays, results):
            self._library = None
            self._notes.add(
                "NumPy evaluated the formulas, as their compiled code gave other values. "
                "Check the compiler that CC names"
            )
            return super().__call__(names)
        return list(results)

    def _agrees(self, arrays: list[np.ndarray], results: np.ndarray) -> bool:
        """With NumPy at a few points, to within what rounding does to each formula."""
        chosen = np.random.default_rng(0).integers(results[0].size, size=_COMPARED)
        few = [a.ravel()[chosen] if a.ndim else np.full(_COMPARED, a) for a in arrays]
        names = dict(zip(self._inputs, few, strict=True))
        plain, nudged = (
            np.array([np.broadcast_to(v, _COMPARED) for v in self.evaluate(names, operations)])
            for operations in (NUMPY, nudged_operations())
        )
        ours = results.reshape(len(results), -1)[:, chosen]
        with np.errstate(all="ignore"):
            noise = np.abs(nudged - plain)
            slack = 10 * noise.max(axis=1, where=np.isfinite(noise), initial=0, keepdims=True)
            return bool(np.isclose(ours, plain, 1e-13, slack + 1e-300, equal_nan=True).all())

    @cached_property
    def _library(self) -> ctypes.CDLL | None:
        if len(self.steps) > _LONGEST or any(step[0] in BESSEL for step in self.steps):
            return None
        try:
            return library("formulas.c", "steps.h", "".join(self._lines()))
        except NotCovered:
            return None

    def _lines(self) -> Iterator[str]:
        inputs = iter(range(len(self._inputs)))
        for place, (operation, value, operands) in enumerate(self.steps):
            names = [f"t{operand}" for operand in operands]
            if operation == "name":
                text = f"INPUT({next(inputs)})"
            elif operation == "number":
                text = literal(value)
            elif operation == "^" and (power := self._small_integer(operands[1])):
                text = " * ".join(names[:1] * power)
            else:
                text = IN_C[operation].format(*names)
            yield f"lanes t{place} = {text};\n"
        for index, place in enumerate(self.results):
            yield f"OUTPUT({index}) = t{place};\n"

    def _small_integer(self, place: int) -> int | None:
        operation, value, _ = self.steps[place]
        return {f"{n}.0": n for n in range(1, 5)}.get(str(value)) if operation == "number" else None
