"""How names and numbers are written. All of it is plain text, which each view escapes."""

import math
import unicodedata
from collections.abc import Sequence
from typing import TextIO, TypeGuard

ABSENT = "–"
GREEK = dict(
    pair.split(":")
    for pair in (
        *("alpha:α", "beta:β", "gamma:γ", "delta:δ", "epsilon:ε", "zeta:ζ", "eta:η", "theta:θ"),
        *("iota:ι", "kappa:κ", "lambda:λ", "mu:μ", "nu:ν", "xi:ξ", "pi:π", "rho:ρ", "sigma:σ"),
        *("tau:τ", "upsilon:υ", "phi:φ", "chi:χ", "psi:ψ", "omega:ω", "Gamma:Γ", "Delta:Δ"),
        *("Theta:Θ", "Lambda:Λ", "Xi:Ξ", "Pi:Π", "Sigma:Σ", "Phi:Φ", "Psi:Ψ", "Omega:Ω"),
    )
)
SYMBOLS = {**GREEK, "degree": "p", "dt": "Δt", "dofs": "DoFs"}
SYMBOLS |= {"inf_sup": "inf-sup", "spurious_modes": "spurious modes", "cea_ratio": "Céa ratio"}
ACRONYMS = ("cg", "ip", "sipg", "iipg", "nipg", "c0ip", "mini", "ldg", "hdg", "br2", "bdm")
_IN_ASCII = {
    **{letter: name for name, letter in GREEK.items()},
    **{"−": "-", "–": "-", "—": "--", "…": "..", "─": "-", "·": "*", "×": "x", "≥": ">="},
    **{"≤": "<=", "²": "^2", "³": "^3", "½": "1/2", "∞": "inf", "±": "+-", "∇": "grad ", "‖": "||"},
}


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def is_finite(value: object) -> TypeGuard[float]:
    return is_number(value) and math.isfinite(value)


def number(value: object, form: str = ".6g") -> str:
    if value is None:
        return ABSENT
    if isinstance(value, float) or (is_number(value) and form[-1] != "g"):
        text = format(value, form)
        return text.removeprefix("-") if float(text) == 0 else text
    return printable(value)


def setting(value: object, digits: int = 4) -> str:
    """A study's value as text. A typed number keeps its digits, so 0.4999999 is not 0.5."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(setting, value))}]"
    if isinstance(value, dict):
        return ", ".join(f"{printable(name)} = {setting(v)}" for name, v in value.items())
    if is_number(value) and abs(value) < 1e300:
        typed = math.isclose(float(f"{value:.12g}"), value, rel_tol=2e-15)
        text = format(value, ".12g" if typed else f".{digits}g")
        short = f"{value:.0e}"
        text = short if "00000" in text and float(short) == float(text) else text
        return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")
    return printable(value)


def printable(value: object) -> str:
    """One line of text, without the control characters that would steer a terminal."""
    text = str(value)
    if text.isprintable():
        return text
    return "".join(sign if sign.isprintable() else " " for sign in text)


def span(values: Sequence[float], form: str) -> str:
    """The least and the greatest value, or one if they look the same."""
    if not values:
        return ABSENT
    return " … ".join(dict.fromkeys(number(end(values), form) for end in (min, max)))


def count(amount: int, noun: str) -> str:
    return f"{amount} {noun}{'' if amount == 1 or noun.endswith('s') else 's'}"


def in_ascii(text: str) -> str:
    signs = unicodedata.normalize("NFKD", "".join(_IN_ASCII.get(sign, sign) for sign in text))
    bare = "".join(sign for sign in signs if not unicodedata.combining(sign))
    return bare.encode("ascii", "replace").decode()


def writable(text: str, stream: TextIO) -> str:
    """The text, spelt out in ASCII if the stream's encoding lacks one of its signs."""
    try:
        text.encode(getattr(stream, "encoding", None) or "utf-8")
    except UnicodeError:
        return in_ascii(text)
    return text
