"""Terms as short mathematics, in the user's own names: {w} is a mean and [w] a jump."""

from collections.abc import Mapping
from fractions import Fraction
from numbers import Real

import ufl
from ufl import classes

from dgstudy.diagnosis.terms.splitting import Term, holds, is_test, is_trial, is_two_sided, sides_of
from dgstudy.fenicsx.origins import Origins
from dgstudy.fenicsx.types import Expr, Integral

_LONGEST = 44  # characters of a factor without a name; a longer one is written (…)
_SUM, _PRODUCT, _ATOM = range(3)  # how tightly a text binds
_OWN_TAGS = range(10_000, 11_000)  # of a study's boundary parts, which mean nothing to a user
_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
PLACES = {"cell": "in the cells", "exterior_facet": "on the boundary"}
PLACES |= {"interior_facet": "on the interior facets"}
_PREFIXES = {"Grad": "∇", "NablaGrad": "∇", "Div": "∇·", "NablaDiv": "∇·", "Curl": "∇×"}
_SYMBOLS = {"FacetNormal": "n", "SpatialCoordinate": "x", "Identity": "I", "CellDiameter": "h"}
_SYMBOLS |= {"Circumradius": "R", "CellVolume": "|K|", "FacetArea": "|F|", "Zero": "0"}
_WORDS = {"Trace": "tr", "Deviatoric": "dev", "Determinant": "det", "Conditional": "if"}
_INFIXES = {"LT": " < ", "GT": " > ", "LE": " ≤ ", "GE": " ≥ ", "Outer": "⊗", "Cross": "×"}
_UNSEEN = (classes.IndexSum, classes.ComponentTensor, classes.Conj, classes.Variable)


def number(value: float, tolerance: float = 1e-6) -> str:
    """As a simple fraction if it is one to this relative tolerance."""
    for most in (1, 2, 4, 8):
        simple = Fraction(value).limit_denominator(most)
        if abs(simple - value) <= min(tolerance, 0.02) * abs(value) and abs(simple.numerator) < 100:
            return str(simple).replace("-", "−")
    digits = 3
    while digits < 12 and abs(float(f"{value:.{digits}g}")) == 1:
        digits += 1
    return f"{value:.{digits}g}".replace("-", "−")


def measure(integral: Integral) -> str:
    name, ids = _MEASURES.get(integral.integral_type(), "d?"), integral.subdomain_id()
    if all(i in _OWN_TAGS for i in (ids if isinstance(ids, tuple) else [ids])):
        return name
    if isinstance(ids, tuple):
        ids = ", ".join(map(str, ids))
    return name if ids in ("everywhere", "otherwise") else f"{name}({ids})"


class Notation:
    """`fallback` names what the user's code does not."""

    def __init__(self, origins: Origins, fallback: Mapping[str, object] | None = None) -> None:
        self._origins = origins
        self.variables: dict[str, object] = {}
        self.names: dict[int, str] = {}
        for scope in (*origins.scopes(), fallback or {}):
            for name, value in scope.items():
                if name.startswith("_"):
                    continue
                self.variables.setdefault(name, value)
                if isinstance(value, classes.Expr) and _deserves_name(value):
                    self.names.setdefault(id(value), name)

    def numbers(self) -> dict[str, float]:
        """The user's variables that are numbers or scalar Constants."""
        found = {}
        for name, value in self.variables.items():
            if isinstance(value, ufl.Constant) and not value.ufl_shape:
                found[name] = float(value.value)
            elif isinstance(value, Real) and not isinstance(value, bool):
                found[name] = float(value)
        return found

    def term(self, term: Term) -> str:
        """Such as "the term −{k ∇u}·[v n] dS of a (sipg.py, line 26)"."""
        line = self._origins.line_of(term.written)
        text = self._bound(term.integrand, _PRODUCT)
        return f"the term {text} {measure(term.integral)} of {term.side}" + f" ({line})" * bool(
            line
        )

    def text(self, expression: Expr) -> str:
        return self._written(expression)[0]

    def _bound(self, expression: Expr, least: int) -> str:
        text, binding = self._written(expression)
        if len(text) > _LONGEST and not holds(expression, lambda n: is_test(n) or is_trial(n)):
            return "(…)"
        return text if binding >= least else f"({text})"

    def _written(self, e: Expr) -> tuple[str, int]:
        operands, kind = e.ufl_operands, type(e).__name__
        if id(e) in self.names:
            return self.names[id(e)], _ATOM
        if not operands:
            text = _terminal(e)
            return text, _PRODUCT if text.startswith("−") else _ATOM
        if isinstance(e, _UNSEEN):
            return self._written(operands[0])
        if isinstance(e, classes.Indexed):
            indices = e.ufl_operands[1].indices()
            fixed = [str(i) for i in indices if isinstance(i, classes.FixedIndex)]
            if not fixed:
                return self._written(operands[0])
            subscript = "".join(fixed).translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))
            return self._bound(operands[0], _ATOM) + subscript, _ATOM
        if isinstance(e, classes.Sum):
            return self._sum(e)
        if isinstance(e, classes.Product | classes.Inner | classes.Dot):
            return self._product(e)
        if isinstance(e, classes.Division):
            return (
                f"{self._bound(operands[0], _PRODUCT)}/{self._bound(operands[1], _ATOM)}",
                _PRODUCT,
            )
        if isinstance(e, classes.Power):
            return "^".join(self._bound(o, _ATOM) for o in operands).replace("^2", "²"), _ATOM
        if isinstance(e, classes.Restricted):
            return self._bound(operands[0], _ATOM) + ("⁺" if e.side() == "+" else "⁻"), _ATOM
        if kind in _PREFIXES:
            return _PREFIXES[kind] + self._bound(operands[0], _ATOM), _ATOM
        if kind in _INFIXES:
            return _INFIXES[kind].join(self._bound(o, _PRODUCT) for o in operands), _SUM
        if isinstance(e, classes.Transposed):
            return self._bound(operands[0], _ATOM) + "ᵀ", _ATOM
        inside = ", ".join(self._bound(operand, _SUM) for operand in operands)
        if isinstance(e, classes.Abs):
            return f"|{inside}|", _ATOM
        word = "" if isinstance(e, classes.ListTensor) else _WORDS.get(kind, kind.lower())
        return f"{word}({inside})", _ATOM

    def _sum(self, total: Expr) -> tuple[str, int]:
        first, second = (self._bound(operand, _SUM) for operand in total.ufl_operands)
        if is_two_sided(total):
            if sides_of(total.ufl_operands[0]) == {"-"}:
                first, second = second, first
            plus, minus = _without_side(first), _without_side(second.removeprefix("−"))
            if sorted(plus) == sorted(minus):
                normal = holds(total, lambda node: isinstance(node, classes.FacetNormal))
                return (f"[{plus}]" if normal or second[0] == "−" else f"2{{{plus}}}"), _ATOM
        if first.startswith("−"):
            first, second = second, first
        return f"{first} + {second}".replace("+ −", "− "), _SUM

    def _product(self, product: Expr) -> tuple[str, int]:
        def place(factor: Expr) -> int:  # data first, then the trial and the test function
            if isinstance(factor, classes.ScalarValue):
                return -1
            if holds(factor, is_test):
                return 2
            return 3 if _is_normal(factor) else int(holds(factor, is_trial))

        factors = list(product.ufl_operands)
        if isinstance(product, classes.Product | classes.Inner):
            factors.sort(key=place)
        first, second = (self._bound(factor, _PRODUCT) for factor in factors)
        sign = "−" * (first.startswith("−") != second.startswith("−"))
        first, second = first.removeprefix("−"), second.removeprefix("−")
        if first == "1":
            return sign + second, _PRODUCT if sign else self._written(factors[1])[1]
        if first == "0.5" and second.startswith("2{"):
            return sign + second[1:], _PRODUCT if sign else _ATOM
        rank = len(factors[0].ufl_shape)
        joint = " " if not rank else ":" if rank > 1 and isinstance(product, classes.Inner) else "·"
        return f"{sign}{first}{joint}{second}", _PRODUCT


def _deserves_name(value: Expr) -> bool:
    """A name for data or for one field helps. One for a whole term would hide what it is."""
    if isinstance(value, classes.ConstantValue):
        return False
    if not holds(value, lambda node: isinstance(node, ufl.Argument)):
        return True
    parts = (classes.Terminal, classes.Indexed, classes.ListTensor)
    return not holds(value, lambda node: not isinstance(node, parts))


def _is_normal(expression: Expr) -> bool:
    while isinstance(expression, classes.Indexed | classes.Restricted):
        expression = expression.ufl_operands[0]
    return isinstance(expression, classes.FacetNormal)


def _without_side(text: str) -> str:
    if (
        text.startswith("(")
        and text[-2:] in (")⁺", ")⁻")
        and text.count("⁺") + text.count("⁻") == 1
    ):
        text = text[1:-2]
    return text.replace("⁺", "").replace("⁻", "")


def _terminal(terminal: Expr) -> str:
    if isinstance(terminal, ufl.Argument):
        return "vu"[terminal.number()]
    if isinstance(terminal, classes.ScalarValue):
        return f"{float(terminal):.4g}".replace("-", "−")
    if isinstance(terminal, ufl.Constant):
        return "c" if terminal.ufl_shape else f"{float(terminal.value):.4g}".replace("-", "−")
    if isinstance(terminal, ufl.Coefficient):
        return str(getattr(terminal, "name", "w"))
    return _SYMBOLS.get(type(terminal).__name__, type(terminal).__name__)
