"""Formulas: parsed into a tree, and never executed."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NoReturn

from dgstudy import limits
from dgstudy.errors import StudyError, suggest
from dgstudy.formulas.tree import (
    BESSEL,
    COMPARISONS,
    FUNCTIONS,
    OF_COMPLEX,
    UNIT,
    Node,
    number,
    numeric,
    walk,
)

_CONSTANTS = {"pi": math.pi, "e": math.e}
_SYNONYMS = {"ln": "log", "pow": "^"} | {f"arc{f}": f"a{f}" for f in ("sin", "cos", "tan", "tan2")}
_LOGICAL = {"and", "or", "not"}
RESERVED = {"pi", *FUNCTIONS, *_SYNONYMS, *_LOGICAL}

# As UFL, NumPy and C spell them. These are not reserved: only a call means the function.
_FOREIGN = (
    dict(zip(("lt", "le", "gt", "ge", "eq", "ne"), COMPARISONS, strict=True))
    | {"conditional": "where", "power": "^", "atan_2": "atan2", "fabs": "abs", "absolute": "abs"}
    | {"min_value": "min", "max_value": "max", "minimum": "min", "maximum": "max"}
    | {"logical_and": "and", "logical_or": "or", "logical_not": "not"}
    | {s: f for f in BESSEL for s in (f, f.replace("_", ""), f"{f[-1]}v", f"{f[-1]}n")}
)
_MODULE = (
    r"\b(?:(?:scipy\.|sp\.)?special|ufl|np|numpy|math|sp|sym|sympy|dolfin|df|fenics|fe|firedrake|fd"
    r"|std)(?:\.|::)"
)
_PASTED = (
    (_MODULE + r"[eE]\b", "exp(1)"),
    (_MODULE + r"(?=pi\b|[a-zA-Z]\w*\s*\()", ""),
    (r"&&", "&"),
    (r"\|\|", "|"),
)

_SIGNS = str.maketrans(
    dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∗∙", "*")
    | dict.fromkeys("÷∕", "/")
    | dict.fromkeys("\u200b\ufeff", "")
    | {"≤": "<=", "≥": ">=", "≠": "!=", "π": " pi ", "𝜋": " pi ", "&": " and ", "|": " or "}
)
_RAISED = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺⁽⁾ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖʳˢᵗᵘᵛʷˣʸᶻ]+")
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?:[jJ]\b)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>√])|(?P<other>\S))"
)
_LIKE_BESSEL = re.compile(r".*(bessel|hankel).*|[jyik]_?[0-9]*")
_HIGHEST_ORDER = 100  # of a Bessel function; not far beyond it, Γ(order) overflows
_LONGEST_CHAIN = 8  # longer sums and products become balanced trees, which keeps them shallow


@dataclass(frozen=True, eq=False)
class Formula:
    place: str
    text: str
    tree: Node
    names: frozenset[str]

    def __str__(self) -> str:
        return f"{self.place} = {_quoted(self.text)}"

    def value(self, names: dict[str, float]) -> float:
        return float(numeric(self.tree, names))


def parse(text: str, names: Collection[str], place: str) -> Formula:
    """The formula, in which `names` are the variables. Anything else is a StudyError."""
    parser = Parser(text, names, place)
    tree = parser.formula()
    used = frozenset(str(node.value) for node in walk(tree) if node.operation == "name")
    return Formula(place, text, tree, used)


def spelled_out(name: str) -> str:
    """The name with its Greek letters as words, so that ν and nu are one."""
    letters = [
        unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        if "α" <= letter <= "ω"
        else letter
        for letter in unicodedata.normalize("NFKC", name)
    ]
    return "".join(letters)


def _quoted(text: str) -> str:
    text = " ".join(text.split())
    return f'"{text if len(text) <= 120 else text[:117] + "..."}"'


class Parser:
    """Recursive descent, from the loosest operator to the tightest."""

    def __init__(self, text: str, names: Collection[str], place: str) -> None:
        self.text, self.names, self.place = text, names, place
        if len(text) > limits.FORMULA_CHARACTERS:
            self.refuse(f"is longer than the limit of {limits.FORMULA_CHARACTERS:,} characters")
        plain = _RAISED.sub(lambda m: f"^({unicodedata.normalize('NFKC', m[0])})", text)
        for pasted, meant in _PASTED:
            plain = re.sub(pasted, meant, plain)
        plain = unicodedata.normalize("NFKC", plain.translate(_SIGNS)).strip()
        self.tokens = [(m.lastgroup, m[m.lastgroup or 0]) for m in _TOKEN.finditer(plain)]
        self.tokens.append(("end", ""))
        self.position = self.depth = 0
        self.spellings: dict[str, str] = {}

    def refuse(self, cause: str) -> NoReturn:
        raise StudyError(f"{self.place}: the formula {_quoted(self.text)} {cause.rstrip('.')}.")

    def accept(self, *signs: str) -> str | None:
        token = self.tokens[self.position][1].lower()
        if token not in signs:
            return None
        self.position += 1
        return token

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > limits.FORMULA_NESTING:
            self.refuse(f"is nested deeper than the limit of {limits.FORMULA_NESTING} levels")
        yield
        self.depth -= 1

    def formula(self) -> Node:
        tree = self.either()
        if self.tokens[self.position][0] != "end":
            self.unexpected()
        self.expect_kind(tree, condition=False)
        return tree

    def unexpected(self) -> NoReturn:
        kind, token = self.tokens[self.position]
        before_kind, before = self.tokens[self.position - 1]
        if kind == "end":
            self.refuse("ends too early. Complete it, and close each bracket")
        if token == "," and before_kind == "number":
            self.refuse("has a stray comma. Write decimals with a point, as in 0.5")
        if token == "[":
            self.refuse(
                "has a square bracket. Write x, y and z for the coordinates, round brackets for "
                'grouping, and a vector as a list of formulas: ["y", "-x"]'
            )
        if token == "?":
            self.refuse("has a question mark. Write a ? b : c as where(a, b, c)")
        if kind == "number" == before_kind:
            self.refuse("has two numbers in a row. Write a number without gaps, a product with *")
        if kind in ("number", "name") or token in ("(", "√"):
            self.refuse(f'lacks an operator before "{token}". Write a product as {before}*{token}')
        self.refuse(f"has an unexpected {token!r}. The operators are + - * / ^ with round brackets")

    def expect_kind(self, node: Node, condition: bool) -> None:
        if (node.operation in (*COMPARISONS, *_LOGICAL)) != condition:
            self.refuse("mixes conditions and numbers. Write where(x < 0.5, 1, 2)")

    def node(self, operation: str, *operands: Node) -> Node:
        for index, operand in enumerate(operands):
            self.expect_kind(operand, operation in _LOGICAL or (operation, index) == ("where", 0))
        if operation == "/" and operands[1].value == 0:
            self.refuse("divides by zero")
        if operation in BESSEL and not (
            operands[0].operation == "number" and abs(operands[0].value) <= _HIGHEST_ORDER
        ):
            self.refuse(
                f"needs a number between -{_HIGHEST_ORDER} and {_HIGHEST_ORDER} as the order of "
                f"{operation}, and no parameter. The order comes first, as in {operation}(0, x)"
            )
        node = Node(operation, operands)
        if operation in (*COMPARISONS, *OF_COMPLEX) or any(
            o.operation != "number" for o in operands
        ):
            return node
        return self.finite(float(numeric(node, {})))

    def finite(self, value: float) -> Node:
        if not math.isfinite(value):
            self.refuse("has a part that is too large or not a real number")
        return number(value)

    def chain(self, operand: Callable[[], Node], *signs: str) -> Node:
        terms = [(signs[0], operand())]
        while sign := self.accept(*signs):
            terms.append((sign, operand()))
        return self.joined(terms, signs)

    def joined(self, terms: list[tuple[str, Node]], signs: tuple[str, ...]) -> Node:
        if len(terms) > _LONGEST_CHAIN:
            left, right = terms[: len(terms) // 2], terms[len(terms) // 2 :]
            sign = right[0][0]
            if sign != signs[0]:  # a − b + c is a − (b − c)
                right = [(signs[1 - signs.index(s)], term) for s, term in right]
            return self.node(sign, self.joined(left, signs), self.joined(right, signs))
        tree = terms[0][1]
        for sign, term in terms[1:]:
            tree = self.node(sign, tree, term)
        return tree

    def either(self) -> Node:
        return self.chain(self.both, "or")

    def both(self) -> Node:
        return self.chain(self.comparison, "and")

    def comparison(self) -> Node:
        if self.accept("not"):
            with self.nested():
                return self.node("not", self.comparison())
        left, links = self.sum(), []
        while sign := self.accept(*COMPARISONS):
            right = self.sum()
            links.append(("and", self.node(sign, left, right)))
            left = right
        return self.joined(links, ("and",)) if links else left

    def sum(self) -> Node:
        return self.chain(self.product, "+", "-")

    def product(self) -> Node:
        return self.chain(self.signed, "*", "/")

    def signed(self) -> Node:
        with self.nested():
            if sign := self.accept("-", "+", "√"):
                operand = self.signed()
                return (
                    self.node({"-": "negative", "√": "sqrt"}[sign], operand)
                    if sign != "+"
                    else operand
                )
            base = self.atom()
            return self.node("^", base, self.signed()) if self.accept("^", "**") else base

    def atom(self) -> Node:
        kind, token = self.tokens[self.position]
        if token == "or" and "|" in self.text:
            self.refuse("has a bar in place of a value. Write |x| as abs(x)")
        if kind not in ("number", "name") and token != "(":
            self.unexpected()
        self.position += 1
        if kind == "number":
            return self.imaginary(token) if token[-1] in "jJ" else self.finite(float(token))
        if kind == "name":
            return self.named(self.indexed(spelled_out(token)))
        inner = self.either()
        if not self.accept(")"):
            self.unexpected()
        return inner

    def imaginary(self, token: str) -> Node:
        if UNIT not in self.names:
            self.refuse(
                "is complex, but must be real. Only the data in [problem] may be complex: write "
                "a + 1j*b there, with real parameters a and b"
            )
        size, unit = self.finite(float(token[:-1])), Node("name", value=UNIT)
        return unit if size.value == 1 else Node("*", (size, unit))

    def indexed(self, word: str) -> str:
        """x[1] is y, and n[1] is ny."""
        following = "".join(token for _, token in self.tokens[self.position : self.position + 3])
        if word not in ("x", "X", "n") or following not in ("[0]", "[1]", "[2]"):
            return word
        self.position += 3
        return "n" * (word == "n") + "xyz"[int(following[1])]

    def named(self, word: str) -> Node:
        function = _SYNONYMS.get(word.lower(), word.lower())
        if function in FUNCTIONS or function == "^":
            return self.call(function, word)
        following = self.tokens[self.position][1]
        if following == "(" and word not in self.names and function in (*_FOREIGN, "and", "or"):
            return self.call(_FOREIGN.get(function, function), word)
        if following == "(" and function in OF_COMPLEX and UNIT in self.names:
            return self.call(function, word)
        if following == ".":
            self.refuse(f'has an unexpected "." after {word}. Write names bare, as in sin(pi*x)')
        if word in ("DOLFIN_PI", "M_PI") and word not in self.names:
            return number(math.pi)
        known = {spelled_out(name): name for name in (*_CONSTANTS, *self.names)}
        # E is more likely a forgotten parameter than Euler's number.
        alike = [name for name in known if name.lower() == word.lower() and known[name] != "e"]
        if word not in known and len(alike) != 1:
            if self.accept("("):
                cure = suggest(word, (*FUNCTIONS, *BESSEL))
                if _LIKE_BESSEL.fullmatch(function):
                    cure = f"The Bessel functions are {', '.join(BESSEL)}: J₀(x) is bessel_j(0, x)"
                self.refuse(f'calls the unknown function "{word}". {cure}')
            cure, names = self.cure(word), [name for name in known.values() if name != UNIT]
            self.refuse(f'uses the unknown name "{word}". {cure}. {suggest(word, names)}')
        name = known[word if word in known else alike[0]]
        if self.spellings.setdefault(name, word) != word:
            self.refuse(
                f'has both "{self.spellings[name]}" and "{word}". '
                "Use one spelling, or add the other to [parameters]"
            )
        return Node("name", value=name) if name in self.names else number(_CONSTANTS[name])

    def cure(self, unknown: str) -> str:
        if self.place.startswith("parameters."):
            return "A parameter's values are numbers, and cannot use other parameters"
        if unknown in ("x", "y", "z"):
            return (
                "The mesh has fewer dimensions"
                if "x" in self.names
                else "This cannot vary in space"
            )
        if unknown in ("i", "j", "I") and UNIT in self.names:
            return "Write the imaginary unit as 1j, or add a parameter to [parameters]"
        if unknown != "t":
            return "Add it to [parameters]"
        if self.place.startswith("measure.points"):
            return "Points cannot use t: they are fixed, and are read at the final time"
        is_datum = "x" in self.names or self.place.startswith("problem.point_sources")
        if is_datum and self.place.startswith("problem."):
            return "Time needs problem.final_time"
        return "This cannot use t, as it does not vary in time. Write a number or a parameter"

    def call(self, function: str, word: str) -> Node:
        if not self.accept("("):
            self.refuse(f"needs brackets after {word}. Write {word}(x), and its square {word}(x)^2")
        operands = [self.either()]
        while self.accept(","):
            operands.append(self.either())
        if not self.accept(")"):
            self.unexpected()
        count = FUNCTIONS.get(function, 1 if function in ("not", *OF_COMPLEX) else 2)
        if len(operands) != count:
            self.refuse(
                f"gives {word} {len(operands)} arguments, but it takes {count}. "
                "A comma separates arguments; write decimals with a point"
            )
        return self.node(function, *operands)
