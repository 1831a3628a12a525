"""A user's forms, in whichever way they are written, as one problem with blocks and fields."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl import classes

from dgstudy.diagnosis.terms.notation import Notation
from dgstudy.diagnosis.terms.splitting import Term, is_trial, terms_of
from dgstudy.errors import StudyError
from dgstudy.fenicsx import matrices
from dgstudy.fenicsx.blocked import arguments_of, flattened, spaces_in
from dgstudy.fenicsx.compiling import compile_form
from dgstudy.fenicsx.spaces import constrains
from dgstudy.fenicsx.types import Expr, Form, Integral
from dgstudy.problems.expressions import replaced


@dataclass(frozen=True, eq=False)
class Field:
    """A block, or a part of a mixed element.

    `cells` has the rows of each owned cell, with −1 for those that another rank owns.
    """

    block: int
    path: tuple[int, ...]  # of subspaces
    space: fem.FunctionSpace
    cells: np.ndarray
    rows: np.ndarray  # a mask

    @property
    def degree(self) -> int:
        return self.space.ufl_element().embedded_superdegree


@dataclass(frozen=True, eq=False)
class Statement:
    """Vectors hold this rank's own unknowns, block after block.

    `forms` has each form with its side and the block of its trial function, where that is known.
    `unknowns` are the Functions that a nonlinear residual is solved for.
    """

    forms: Sequence[tuple[str, Form, int | None]]
    rows: Sequence[int | None]  # the block of each form's test function, likewise
    spaces: Sequence[fem.FunctionSpace]
    unknowns: Sequence[fem.Function]
    bcs: Sequence[fem.DirichletBC]
    notation: Notation

    @property
    def mesh(self) -> Any:
        return self.spaces[0].mesh

    @property
    def comm(self) -> Any:
        return self.mesh.comm

    @cached_property
    def _starts(self) -> np.ndarray:
        sizes = (s.dofmap.index_map.size_local * s.dofmap.index_map_bs for s in self.spaces)
        return np.cumsum([0, *sizes])

    def block(self, index: int) -> slice:
        return slice(*self._starts[index : index + 2])

    def joined(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """From an array for each block, which may have ghosts."""
        return np.concatenate([a[:n] for a, n in zip(arrays, np.diff(self._starts), strict=True)])

    @cached_property
    def fields(self) -> list[Field]:
        owned = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        fields = []
        for block, whole in enumerate(self.spaces):
            start, end = self._starts[block : block + 2]
            for path, space in subspaces(whole):
                nodes, size = space.dofmap.list, space.dofmap.bs
                cells = (nodes[..., None] * size + np.arange(size)).reshape(
                    -1, nodes.shape[1] * size
                )
                cells = np.where(cells < end - start, cells + start, -1)
                rows = np.zeros(self._starts[-1] + 1, bool)
                rows[cells] = True
                fields.append(Field(block, path, space, cells[:owned], rows[:-1]))
        return fields

    @cached_property
    def free(self) -> np.ndarray:
        return np.isnan(self.prescribed)

    @cached_property
    def prescribed(self) -> np.ndarray:
        """The boundary values, and NaN at the other unknowns."""
        functions = [fem.Function(space) for space in self.spaces]
        for function in functions:
            function.x.array[:] = np.nan
            for bc in self.bcs:
                if constrains(bc, function.function_space):
                    bc.set(function.x.array)
        return self.joined([function.x.array for function in functions])

    @cached_property
    def terms(self) -> list[Term]:
        """Each argument has the number of its block as its part."""
        terms = []
        for (side, form, column), row in zip(self.forms, self.rows, strict=True):
            numbered = {
                old: ufl.Argument(old.ufl_function_space(), old.number(), block)
                for old in arguments_of(form)
                if (block := (row, column)[old.number()]) is not None
            }
            for old, new in numbered.items():
                if id(old) in self.notation.names:
                    self.notation.names[id(new)] = self.notation.names[id(old)]
            terms += [t.with_arguments(numbered) for t in terms_of(form, side, self.notation.names)]
        return terms

    def entry(self, field: Field, value: Expr) -> Expr:
        """A field's part of a function of its block."""
        return parts_of(self.spaces[field.block], value)[field.path]

    def is_unknown(self, node: Expr) -> bool:
        return is_trial(node) or any(node is unknown for unknown in self.unknowns)

    @cached_property
    def tags(self) -> dict[str, tuple[Any, list[int]]]:
        found = {}
        for term in self.terms:
            if hasattr(data := term.integral.subdomain_data(), "values") and term.kind not in found:
                values = np.concatenate(self.comm.allgather(np.unique(data.values)))
                found[term.kind] = data, np.unique(values).tolist()
        return found

    def part(self, form: Form, row: int, trial: Callable[[ufl.Argument], Expr]) -> Form | None:
        """What the test functions of one block see, with `trial` in place of trial functions."""
        mapping = {}
        for old in arguments_of(form):
            if old.number():
                mapping[old] = trial(old)
            elif (old.part() or 0) == row:
                mapping[old] = ufl.TestFunction(self.spaces[row])
            else:
                mapping[old] = classes.Zero(old.ufl_shape)
        part = ufl.algorithms.expand_derivatives(replaced(form, mapping))
        # DOLFINx wants the same tags on all integrals of a type.
        data = {i.integral_type(): i.subdomain_data() for i in self._tagged}
        integrals = [
            i.reconstruct(subdomain_data=data.get(i.integral_type())) for i in part.integrals()
        ]
        return ufl.Form(integrals) if integrals else None

    @cached_property
    def _tagged(self) -> list[Integral]:
        return [t.integral for t in self.terms if t.integral.subdomain_data() is not None]

    def assembler(self, parts: Sequence[Form | None]) -> Callable[[str], np.ndarray]:
        """For a linear form of each block. See `splitting.Assembler`."""
        compiled = [None if part is None else compile_form(part) for part in parts]

        def assemble(kind: str) -> np.ndarray:
            arrays = []
            for form, space in zip(compiled, self.spaces, strict=True):
                b = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
                if form is not None:
                    kinds = [k for k in form.integral_types if kind in ("", k.name)]
                    some = matrices.over(form, [space._cpp_object], kinds) if kind else form
                    data = fem.pack_constants(form), fem.pack_coefficients(form)
                    fem.assemble_vector(b.array, some, *data)
                b.scatter_reverse(la.InsertMode.add)
                arrays.append(b.array)
            return self.joined(arrays)

        return assemble


def subspaces(space: fem.FunctionSpace) -> Iterator[tuple[tuple[int, ...], fem.FunctionSpace]]:
    """The fields of a mixed element with their paths, or else the space itself."""
    if not space.ufl_element().is_mixed:
        yield (), space
        return
    for i in range(space.num_sub_spaces):
        for path, part in subspaces(space.sub(i)):
            yield (i, *path), part


def parts_of(space: fem.FunctionSpace, value: Expr) -> dict[tuple[int, ...], Expr]:
    """The fields in a value of the space's shape, by their paths."""
    if not space.ufl_element().is_mixed:
        return {(): value}
    parts, entries = dict[tuple[int, ...], Any](), iter(value)
    for path, part in subspaces(space):
        own = np.empty(part.value_shape, object)
        for index in np.ndindex(own.shape):
            own[index] = next(entries)
        parts[path] = ufl.as_tensor(own.tolist()) if own.shape else own[()]
    return parts


def statement_of(a: Any, L: Any, bcs: Any, unknown: Any, notation: Notation) -> Statement:
    """`a` is a bilinear form, or a residual in `unknown` or in a trial function."""
    left, right = flattened(a, "a"), flattened(L, "L")
    if not left:
        raise StudyError("a is empty. Give a bilinear form, or a nonlinear residual.")
    linear = any(argument.number() for *_, form in left for argument in arguments_of(form))
    if any(argument.number() for *_, form in right for argument in arguments_of(form)):
        raise StudyError("L holds a trial function. Give a first and L second.")
    spaces = spaces_in([*left, *right], "a and L")
    if len({space.mesh.ufl_domain() for space in spaces} | _domains(left + right)) > 1:
        raise StudyError("the forms live on several meshes, which the audit cannot follow.")
    if spaces[0].mesh.geometry.x.dtype != np.float64:
        raise StudyError("the mesh is in single precision. The audit needs double precision.")
    bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
    if not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
        raise StudyError("bcs must be a list of what fem.dirichletbc returns.")
    if not all(any(constrains(bc, space) for space in spaces) for bc in bcs):
        raise StudyError("bcs: a condition is on another space. Define it on the form's space.")
    unknowns = [] if linear else _unknowns([f for *_, f in left], spaces, unknown, notation)
    side = "a" if linear and (right or len(left) > 1) else "F"
    forms = [(side, f, j) for _, j, f in left] + [("L", f, None) for *_, f in right]
    return Statement(forms, [i for i, *_ in left + right], spaces, unknowns, bcs, notation)


def _domains(forms: Sequence[tuple[object, object, Any]]) -> set[object]:
    return {domain for *_, form in forms for domain in ufl.domain.extract_domains(form)}


def _unknowns(
    forms: Sequence[Form], spaces: Sequence[fem.FunctionSpace], given: Any, notation: Notation
) -> list[fem.Function]:
    if given is not None:
        given = list(given) if isinstance(given, list | tuple) else [given]
        if [getattr(function, "function_space", None) for function in given] != list(spaces):
            raise StudyError("the unknown must be a Function of each test function's space.")
        return given
    held = list(dict.fromkeys(c for form in forms for c in form.coefficients()))
    found = [[c for c in held if c.ufl_function_space() == space] for space in spaces]
    if any(len(candidates) != 1 for candidates in found):
        names = ", ".join(notation.text(c) for c in held) or "none"
        raise StudyError(
            "the form has no trial function, so it is a residual, but its unknown is not clear. "
            f"Name it with --unknown, or with unknown= in Python. Its Functions are: {names}."
        )
    return [candidates[0] for candidates in found]
