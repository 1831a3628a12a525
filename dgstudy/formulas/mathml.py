"""A formula as MathML, which browsers typeset without a script or a font of ours."""

import math
from html import escape

from dgstudy.formulas.parser import Parser, spelled_out
from dgstudy.formulas.tree import BESSEL, COMPARISONS, UNIT, Node

_SIGNS = {"-": "−", "negative": "−", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠"}
_FUNCTIONS = {"log": "ln", "asin": "arcsin", "acos": "arccos", "atan": "arctan", "sign": "sgn"}
# How tightly each operation binds as it is printed. A fraction needs brackets only as a base.
_LEVELS = (("or",), ("and",), ("not",), COMPARISONS, ("+", "-", "negative"), ("*",), ("/", "^"))
_PRODUCT, _ATOM = 5, len(_LEVELS)
SPACE = '<mspace width="0.17em"></mspace>'


def element(tag: str, *children: str) -> str:
    return f"<{tag}>{''.join(children)}</{tag}>"


def word(text: str) -> str:
    """Upright, with a space on either side."""
    return element("mtext", f"\N{NO-BREAK SPACE}{escape(text)}\N{NO-BREAK SPACE}")


def fenced(*children: str, signs: str = "()") -> str:
    """The brackets grow only round what is taller than a line."""
    tall = any(tag in child for child in children for tag in ("<mfrac>", "<mtable"))
    left, right = (f'<mo stretchy="{str(tall).lower()}">{sign}</mo>' for sign in signs)
    return element("mrow", left, *children, right)


def listed(items: list[str]) -> str:
    return fenced(element("mo", ",").join(items))


def table(rows: list[list[str]]) -> str:
    lines = (element("mtr", *(element("mtd", cell) for cell in row)) for row in rows)
    return element("mtable", *lines)


class _AsWritten(Parser):
    """Takes any name, and neither works out 2/3 nor regroups a long sum."""

    def __init__(self, text: str) -> None:
        super().__init__(text, (), "")
        pairs = zip(self.tokens, self.tokens[1:], strict=False)
        names = {spelled_out(w) for (kind, w), (_, then) in pairs if kind == "name" and then != "("}
        self.names = {*names, UNIT, *"xyz", "nx", "ny", "nz"}

    def node(self, operation: str, *operands: Node) -> Node:
        if operation in ("*", "/") and operands[0].operation == "negative":  # −a b, not (−a) b
            return Node("negative", (self.node(operation, *operands[0].operands, operands[1]),))
        return Node(operation, operands)

    def joined(self, terms: list[tuple[str, Node]], signs: tuple[str, ...]) -> Node:
        tree = terms[0][1]
        for sign, term in terms[1:]:
            tree = self.node(sign, tree, term)
        return tree


class Typesetter:
    """Writes formulas as MathML. `symbols` has the letters for names, such as ν for nu."""

    def __init__(self, symbols: dict[str, str]) -> None:
        self._symbols = symbols

    def formula(self, text: str) -> str:
        """One element. A text that is no formula is a StudyError."""
        return self._set(_AsWritten(text).formula())

    def name(self, name: str) -> str:
        if name == UNIT:
            return '<mi mathvariant="normal">i</mi>'
        stem, _, index = name.partition("_")
        if name in ("nx", "ny", "nz", "ux", "uy", "uz"):
            stem, index = name[0], name[1]
        elif not index and name[-1].isdigit():
            stem = name.rstrip("0123456789")
            index = name.removeprefix(stem)
        if not stem or not index:
            return element("mi", escape(self._symbols.get(name, name)))
        lowered = element("mn", escape(index)) if index.isdigit() else self.name(index)
        return element("msub", self.name(stem), lowered)

    def _set(self, node: Node, level: int = 0) -> str:
        """In brackets, if it binds less tightly than `level`."""
        text = self._bare(node)
        return text if _level(node) >= level else fenced(text)

    def _bare(self, node: Node) -> str:
        operation, level = node.operation, _level(node)
        sign = element("mo", escape(_SIGNS.get(operation, operation)))
        match operation, node.operands:
            case "name", _:
                return self.name(node.value)
            case "number", _:
                return _number(node.value)
            case "/", (above, below):
                return element("mfrac", self._set(above), self._set(below))
            case "^", (base, exponent):
                return element("msup", self._set(base, _ATOM), self._set(exponent))
            case "*", (left, right):
                first, second = self._set(left, level), self._set(right, level)
                joint = "<mo>·</mo>" if _is_numeric(right) else SPACE
                return element("mrow", first, joint, second)
            case "negative", (operand,):
                return element("mrow", sign, self._set(operand, _PRODUCT))
            case "not", (operand,):
                return element("mrow", word(operation), self._set(operand, _ATOM))
            case "sqrt", (operand,):
                return element("msqrt", self._set(operand))
            case "abs", (operand,):
                return fenced(self._set(operand), signs="||")
            case "where", _:
                return self._cases(node)
            case _, (order, operand) if operation in BESSEL:
                name = element("msub", element("mi", operation[-1].upper()), self._set(order))
                return element("mrow", name, fenced(self._set(operand)))
            case _, (left, right) if level < _PRODUCT:
                joint = word(operation) if operation in ("and", "or") else sign
                return element("mrow", self._set(left, level), joint, self._set(right, level + 1))
        name = element("mi", _FUNCTIONS.get(operation, operation))
        name = "<msub><mi>log</mi><mn>10</mn></msub>" if operation == "log10" else name
        return element("mrow", name, listed([self._set(operand) for operand in node.operands]))

    def _cases(self, node: Node) -> str:
        rows = []
        while node.operation == "where":
            condition, value, node = node.operands
            rows.append([self._set(value), word("if") + self._set(condition)])
        rows.append([self._set(node), word("otherwise")])
        return element("mrow", "<mo>{</mo>", table(rows))


def _level(node: Node) -> int:
    operation = node.operation
    if operation == "where":  # its brace is open to the right
        return 0
    if operation == "number" and "<mrow>" in _number(node.value):
        operation = "*"
    return next((i for i, level in enumerate(_LEVELS) if operation in level), _ATOM)


def _is_numeric(node: Node) -> bool:
    """Whether it would run into a factor before it, as the 3 of 2·3 or the ½ of 2·½ would."""
    while node.operation in ("*", "^"):
        node = node.operands[0]
    return node.operation == "/" or (node.operation == "number" and node.value != math.pi)


def _number(value: float) -> str:
    """A Python function's multiples of π reach the study as plain numbers."""
    turns = round(value / math.pi)
    if 0 < turns <= 1000 and turns * math.pi == value:
        return "<mi>π</mi>" if turns == 1 else f"<mrow><mn>{turns}</mn><mi>π</mi></mrow>"
    digits, _, exponent = repr(value).removesuffix(".0").partition("e")
    if not exponent:
        return element("mn", digits)
    power = f"<msup><mn>10</mn><mn>{str(int(exponent)).replace('-', '−')}</mn></msup>"
    return element("mrow", f"<mn>{digits}</mn><mo>·</mo>" * (digits != "1"), power)
