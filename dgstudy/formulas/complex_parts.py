"""The real and the imaginary part of a UFL expression or a formula, each written in real terms."""

import math
from collections.abc import Callable
from dataclasses import replace

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from dgstudy.errors import DataError, StudyError
from dgstudy.fenicsx.types import Expr, Operand
from dgstudy.formulas.from_ufl import trees_of
from dgstudy.formulas.parser import Formula
from dgstudy.formulas.to_ufl import as_written
from dgstudy.formulas.tree import OF_COMPLEX, UNIT, walk

type Parts = tuple[Expr, Expr]

_LINEAR = (
    *(classes.Sum, classes.Indexed, classes.IndexSum, classes.ComponentTensor),
    *(classes.ListTensor, classes.Restricted, classes.CellAvg, classes.FacetAvg),
)
_LONGEST_PRODUCT = 64  # higher whole powers are taken in polar form


def is_complex(value: object) -> bool:
    """Whether a number, an expression or a form holds an imaginary number."""
    if isinstance(value, ufl.Form):
        return any(is_complex(integral.integrand()) for integral in value.integrals())
    if isinstance(value, classes.Expr):
        return any(isinstance(t, classes.ComplexValue) for t in traverse_unique_terminals(value))
    return isinstance(value, complex)


def unconjugated(operand: Expr) -> Expr:
    """For the place in `inner` or `outer` that is conjugated, so that the operand is not."""
    return ufl.conj(operand) if is_complex(operand) else operand


def parts(expression: Operand) -> Parts:
    """The real and the imaginary part. Every terminal but a complex number is real."""
    found: dict[Expr, tuple[Expr, Expr | None]] = {}
    whole = apply_algebra_lowering(ufl.as_ufl(expression))
    for node in unique_post_traversal(whole):
        operands = [found[operand] for operand in node.ufl_operands]
        real, imaginary = _of_node(node, operands)
        found[node] = real, None if isinstance(imaginary, classes.Zero) else imaginary
    return _filled(*found[whole])


def _filled(real: classes.Expr, imaginary: Expr | None) -> Parts:
    if imaginary is not None or isinstance(real, classes.MultiIndex | classes.Condition):
        return real, real if imaginary is None else imaginary
    return real, classes.Zero(real.ufl_shape, real.ufl_free_indices, real.ufl_index_dimensions)


def _of_node(
    node: classes.Expr, operands: list[tuple[Expr, Expr | None]]
) -> tuple[Expr, Expr | None]:
    if isinstance(node, classes.ComplexValue):
        return ufl.as_ufl(node.value().real), ufl.as_ufl(node.value().imag)
    if isinstance(node, classes.Conj | classes.Real | classes.Imag):
        a, b = _filled(*operands[0])
        if isinstance(node, classes.Conj):
            return a, None if operands[0][1] is None else -b
        return a if isinstance(node, classes.Real) else b, None
    if isinstance(node, classes.Grad):
        return _gradient(operands[0][0], node), _gradient(_filled(*operands[0])[1], node)
    if all(imaginary is None for _, imaginary in operands):
        reals = [real for real, _ in operands]
        if all(new is old for new, old in zip(reals, node.ufl_operands, strict=True)):
            return node, None
        if isinstance(node, classes.Power) and (power := _even_power_of_root(*reals)) is not None:
            return power, None
        return node._ufl_expr_reconstruct_(*reals), None
    if rule := _RULES.get(type(node)):
        return rule(*(_filled(*operand) for operand in operands))
    if isinstance(node, (*_LINEAR, classes.Conditional)):
        of_real, of_imaginary = zip(*(_filled(*operand) for operand in operands), strict=True)
        return node._ufl_expr_reconstruct_(*of_real), node._ufl_expr_reconstruct_(*of_imaginary)
    name = "a comparison" if isinstance(node, classes.Condition) else type(node).__name__
    raise DataError(f"{name} needs a real argument. Take real(...), imag(...) or abs(...) of it")


def _gradient(part: Expr, whole: classes.Expr) -> Expr:
    """UFL has no gradient of a number."""
    if ufl.domain.extract_domains(part):
        return ufl.grad(part)
    return classes.Zero(whole.ufl_shape, whole.ufl_free_indices, whole.ufl_index_dimensions)


def _even_power_of_root(base: Expr, exponent: classes.Expr) -> Expr | None:
    """|z|² without its root, which has no derivative at 0."""
    even = isinstance(exponent, classes.RealValue) and exponent.value() % 2 == 0
    if even and isinstance(base, classes.Sqrt):
        return base.ufl_operands[0] ** int(exponent.value() // 2)
    return None


def _product(z: Parts, w: Parts) -> Parts:
    (a, b), (c, d), times = z, w, classes.Product  # which sums over no index
    return times(a, c) - times(b, d), times(a, d) + times(b, c)


def _quotient(z: Parts, w: Parts) -> Parts:
    c, d = w
    if not isinstance(d, classes.Zero):
        z, c = _product(z, (c, -d)), c**2 + d**2
    return classes.Division(z[0], c), classes.Division(z[1], c)


def _modulus(z: Parts) -> Parts:
    a, b = z
    if a.ufl_shape:
        entries = [_modulus((a[i], b[i]))[0] for i in range(a.ufl_shape[0])]
        return ufl.as_tensor(entries), 0 * a
    return ufl.sqrt(a**2 + b**2), ufl.zero()


def _exp(z: Parts) -> Parts:
    size = ufl.as_ufl(ufl.exp(z[0]))
    return size * ufl.cos(z[1]), size * ufl.sin(z[1])


def _log(z: Parts) -> Parts:
    """The principal branch."""
    a, b = z
    return ufl.as_ufl(ufl.ln(a**2 + b**2) / 2), ufl.as_ufl(ufl.atan2(b, a))


def _power(z: Parts, w: tuple[classes.Expr, Expr]) -> Parts:
    number = isinstance(w[0], classes.RealValue) and isinstance(w[1], classes.Zero)
    if not (number and w[0].value() % 1 == 0 and abs(w[0].value()) <= _LONGEST_PRODUCT):
        return _exp(_product(w, _log(z)))
    result = one = ufl.as_ufl(1), ufl.zero()
    for digit in f"{abs(int(w[0].value())):b}":
        result = _product(result, result)
        result = _product(result, z) if digit == "1" else result
    return result if w[0].value() > 0 else _quotient(one, result)


def _by_addition(f: Callable, g: Callable, sign: int, slope: Callable, h: Callable) -> Callable:
    """The function with the value f(a) g(b) + i sign slope(a) h(b) at a + ib."""
    return lambda z: (ufl.as_ufl(f(z[0]) * g(z[1])), ufl.as_ufl(sign * slope(z[0]) * h(z[1])))


_sin = _by_addition(ufl.sin, ufl.cosh, 1, ufl.cos, ufl.sinh)
_cos = _by_addition(ufl.cos, ufl.cosh, -1, ufl.sin, ufl.sinh)
_sinh = _by_addition(ufl.sinh, ufl.cos, 1, ufl.cosh, ufl.sin)
_cosh = _by_addition(ufl.cosh, ufl.cos, 1, ufl.sinh, ufl.sin)
_RULES: dict[type, Callable[..., Parts]] = {
    classes.Product: _product,
    classes.Division: _quotient,
    classes.Power: _power,
    classes.Abs: _modulus,
    classes.Exp: _exp,
    classes.Ln: _log,
    classes.Sqrt: lambda z: _power(z, (ufl.as_ufl(0.5), ufl.zero())),
    classes.Sin: _sin,
    classes.Cos: _cos,
    classes.Tan: lambda z: _quotient(_sin(z), _cos(z)),
    classes.Sinh: _sinh,
    classes.Cosh: _cosh,
    classes.Tanh: lambda z: _quotient(_sinh(z), _cosh(z)),
}


def phases(expression: Expr, varies: Callable[[Expr], bool]) -> frozenset[float]:
    """The powers of e^{iθ} that the terms gain if each terminal that `varies` is multiplied by it.

    They are 1 for u, −1 for its conjugate, 0 for |u|², and inf where there is no such power.
    """
    found: dict[Expr, frozenset[float]] = {}
    whole, none = apply_algebra_lowering(expression), frozenset({0.0})
    for node in unique_post_traversal(whole):
        inner = [found[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Zero | classes.MultiIndex | classes.Condition):
            found[node] = frozenset()
        elif not inner or isinstance(node, classes.Abs | classes.Real | classes.Imag):
            found[node] = frozenset({float(not inner and varies(node))})
        elif isinstance(node, classes.Conj):
            found[node] = frozenset(-power for power in inner[0])
        elif isinstance(node, classes.Product | classes.Division):
            sign = 1 if isinstance(node, classes.Product) else -1
            found[node] = frozenset(a + sign * b for a in inner[0] for b in inner[1])
        elif isinstance(node, (*_LINEAR, classes.Grad, classes.Conditional)):
            found[node] = frozenset().union(*inner)
        else:
            found[node] = none if all(p <= none for p in inner) else frozenset({math.inf})
    return found[whole]


def is_complex_formula(formula: Formula) -> bool:
    return UNIT in formula.names or any(n.operation in OF_COMPLEX for n in walk(formula.tree))


def formula_parts(formula: Formula, unknowns: dict[str, list[str]]) -> list[Formula]:
    """Two real formulas. `unknowns` gives the names of the parts of each complex variable."""
    if not (is_complex_formula(formula) or formula.names & unknowns.keys()):
        return [formula, _with_tree(formula, ufl.zero(), {})]
    domain = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))
    reals = sorted(part for name in formula.names - {UNIT} for part in unknowns.get(name, [name]))
    symbols = {name: ufl.Constant(domain) for name in reals}
    values = symbols | {UNIT: ufl.as_ufl(1j)}
    for name in formula.names & unknowns.keys():
        values[name] = symbols[unknowns[name][0]] + 1j * symbols[unknowns[name][1]]
    names = {symbol: name for name, symbol in symbols.items()}
    try:
        return [_with_tree(formula, p, names) for p in parts(as_written(formula.tree, values))]
    except (DataError, ArithmeticError, TypeError, ValueError) as error:
        raise StudyError(f"{formula} has no complex value: {str(error).rstrip('.')}.") from None


def _with_tree(formula: Formula, part: Expr, names: dict[Expr, str]) -> Formula:
    (tree,) = trees_of(part, lambda symbol, _: names[symbol])
    used = frozenset(node.value for node in walk(tree) if node.operation == "name")
    return replace(formula, tree=tree, names=used)
