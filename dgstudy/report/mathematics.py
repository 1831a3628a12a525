"""The equation of a study and its data, typeset as MathML."""

import re
import unicodedata
from collections.abc import Mapping
from html import escape

from dgstudy.errors import StudyError
from dgstudy.formulas.mathml import SPACE, Typesetter, element, fenced, listed, table
from dgstudy.report.wording import GREEK

_LONGEST = 600  # characters; mathematics cannot wrap, so a longer formula reads better as text
# What the built-in equations call their keys.
_SYMBOLS = {"exact": "u", "exact_pressure": "pressure", "source": "f", "initial": "u_0"}
_SYMBOLS |= {"diffusion": "K", "advection": "b", "reaction": "c", "obstacle": "psi"}
_SYMBOLS |= {"viscosity": "mu", "mu": "mu", "lambda": "lambda", "young": "E"}
_SYMBOLS |= {"poisson_ratio": "nu", "final_time": "T"}
# Their terms, and what becomes of each if the study leaves its key at the default.
_WITHOUT = {
    "diffusion": ("div(K∇u)", "Δu"),
    "viscosity": ("div(μ∇u)", "Δu"),
    "advection": (" + b·∇u", ""),
    "reaction": (" + cu", ""),
}
_WORDS = {"in", "on", "of", "if", "or", "is", "to", "at", "by", "as"}
_OPERATORS = {"div", "curl", "rot", "grad", "sym", "sin", "cos", "exp", "log", "det", "tr", "ln"}
_TOKEN = re.compile(r"∂\w/∂\w|[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+|\^-?\w+|_\w+|[A-Za-z]+|[0-9]+(?:\.[0-9]+)?|\S")
_SETTER = Typesetter(GREEK)


def specialised(summary: str, given: Mapping[str, object]) -> str:
    """A built-in equation with only the terms that these keys of [problem] give it."""
    text = summary.partition(";")[0]
    if given.get("stress") == "symmetric":
        text = text.replace("μ∇u", "2μ sym∇u")
    for key, (term, plain) in _WITHOUT.items():
        text = text if key in given else text.replace(term, plain)
    if "final_time" in given:
        change = "∂²u/∂t² " if str(given.get("time_derivative")) == "2" else "∂u/∂t "
        text = "capacity " * ("capacity" in given) + change + "+ " * (text[0] != "−") + text
    return text


def equation(text: str) -> str:
    """An equation in Unicode, as docstrings have it. Prose and long texts give no markup."""
    tokens = _TOKEN.findall(text)
    words = [t for t in tokens if t in _WORDS or (t.isalpha() and t[2:] and t not in _OPERATORS)]
    if not set(tokens) & set("=≥≤") or len(words) > 3 or len(text) > _LONGEST or "\\" in text:
        return ""
    parts: list[str] = []
    depth = 0
    for before, token, after in zip(["(", *tokens], tokens, [*tokens[1:], ""], strict=False):
        depth += (token in "([{") - (token in ")]}")
        raised = unicodedata.normalize("NFKC", token).removeprefix("^")
        if parts and (token[0] in "⁰¹²³⁴⁵⁶⁷⁸⁹⁻" or (token[0] == "^" and raised)):
            parts[-1] = element("msup", parts[-1], _sign(raised))
        elif parts and token[0] == "_" and token[1:]:
            parts[-1] = element("msub", parts[-1], _sign(token[1:]))
        elif token in ("-", "−"):
            parts.append(f'<mo form="{"prefix" if before in "(=,;" else "infix"}">−</mo>')
        elif token in ",;" and not depth:
            parts.append(f'<mo rspace="1em">{token}</mo>')
        elif token in words or token in _OPERATORS:
            gap = (
                SPACE if token in _OPERATORS or before == "∇" else '<mspace width="0.3em"></mspace>'
            )
            name = element("mi", token)
            parts += [gap] * (before[-1].isalnum() or before == ")") + [name]
            parts += [gap] * (after[:1].isalnum() or after[:1] in ("∇", "∂", "½"))
        else:
            parts += map(_sign, token) if token.isalpha() else [_sign(token)]
    return _math(*parts)


def _sign(token: str) -> str:
    if token[0] == "∂" and token[1:]:
        return element("mfrac", *(element("mrow", *map(_sign, s)) for s in token.split("/")))
    if token in "Δ∇∂":
        return f'<mi mathvariant="normal">{token}</mi>'
    if token.isalpha():
        return element("mi", token)
    if token[-1].isalnum():
        return element("mn", escape(token))
    return f'<mo stretchy="false">{escape(token)}</mo>'


def datum(key: str, value: object, standard: bool) -> str:
    """A formula, a vector or a matrix of [problem]. Anything else gives no markup."""
    if len(str(value)) > _LONGEST:
        return ""
    try:
        right = _value(value)
    except (StudyError, RecursionError):
        return ""
    symbol = _SYMBOLS.get(key.partition(".")[0]) if standard else None
    return _math(_SETTER.name(symbol), "<mo>=</mo>", right) if symbol else _math(right)


def _value(value: object) -> str:
    if not isinstance(value, list):
        return _SETTER.formula(str(value))
    rows = [list(map(_value, row if isinstance(row, list) else [row])) for row in value]
    short = len(str(value)) < 40 and not any(isinstance(row, list) for row in value)
    return listed([row[0] for row in rows]) if short else fenced(table(rows))


def _math(*children: str) -> str:
    return f'<math displaystyle="true">{"".join(children)}</math>'
