"""What the first release fixed, and its folders therefore do not state."""

import re
from collections.abc import Mapping
from typing import Any

# Columns stand in this order, and a method may claim a rate for any of them.
NORMS = ("u_L2", "u_H1", "u_H2", "u_energy", "pressure_L2", "div_L2")
# The columns of the interior penalty methods' σ and ε, and of the least σ that is enough.
PENALTY, SYMMETRY, LEAST_PENALTY = "sigma", "epsilon", "sigma_min"
FIXED = {name: [SYMMETRY] for name in ("sipg", "iipg", "nipg")}  # the axes that a name fixes
SCHEMES = ("euler", "crank-nicolson", "bdf2")
MULTIPLIERS = ("pressure",)
NORM_NAMES = dict(zip(NORMS, ("L²", "H¹", "H²", "energy", "pressure", "divergence"), strict=True))

# Their names are refused for a user's own, whereas a later built-in gives way.
EQUATIONS = {
    "elliptic": "−div(K∇u) + b·∇u + cu = f",
    "elasticity": "−div(2μ sym∇u + λ (div u) I) = f",
    "stokes": "−div(μ∇u) + ∇pressure = f, div u = 0",
    "biharmonic": "Δ²u = f",
    "obstacle": "minimise ½a(v, v) − (f, v) over v ≥ ψ",
}
METHODS = {
    "cg": "Continuous Galerkin, with Dirichlet data imposed strongly.",
    "ip": "Interior penalty DG with penalty σ. It is symmetric for ε = −1, incomplete for ε = 0 "
    "and non-symmetric for ε = 1.",
    "sipg": "Symmetric interior penalty DG (ε = −1).",
    "iipg": "Incomplete interior penalty DG (ε = 0).",
    "nipg": "Non-symmetric interior penalty DG (ε = 1).",
    "c0ip": "Continuous elements, with an interior penalty on the jump of the normal derivative.",
    "taylor-hood": "Continuous elements of degree p, with a continuous pressure of degree p − 1.",
    "mini": "Continuous linear elements with bubbles, and a continuous linear pressure.",
    "crouzeix-raviart": "Nonconforming linear elements, with a piecewise constant pressure.",
    "hdiv": "BDM elements of degree p with an interior penalty, and a discontinuous pressure of "
    "degree p − 1.",
    "p1-p0": "Continuous elements of degree 1 with a piecewise constant pressure: not stable.",
    "equal-order": "Continuous elements and pressure of the same degree: not stable.",
}

# As run.json stores them. Later releases add `defaults` for their equations and methods.
DEFAULTS: dict[str, object] = {
    "problem.boundary.default": "dirichlet",
    **{"mesh.shape": "box", "mesh.diagonal": "right", "mesh.grading": 1, "mesh.perturbation": 0},
    **{"mesh.seed": 0, "sweep.refine": [0], "sweep.scheme": ["bdf2"], "sweep.sigma": ["auto"]},
    **{"sweep.epsilon": [-1], "sweep.facet_size": ["volume"], "sweep.penalty_power": [1]},
    **{"measure.errors": True, "measure.paraview": False, "solver.kind": "auto"},
}

# Its evidence has sentences alone. A part of each, with its word in the column `cause`.
_WORDS = {
    "from what problem.exact implies": "data",
    "across facets": "data",
    "unresolved layer": "coarse",
    "lock": "locking",
    "inf-sup": "inf-sup",
    "the source jumps or is singular": "regularity",
    "jumps": "interface",
    "indefinite": "resonance",
    "coercive": "unstable",
}


def completed(record: Mapping[str, Any]) -> dict[str, Any]:
    """A record's evidence, with the entries that its release stored only as sentences.

    No other code reads a sentence.
    """
    evidence, note = dict(record["evidence"]), record["row"].get("note") or ""
    revision = evidence.get("revision", 0)
    if revision < 1:
        evidence = _causes_in(evidence) | evidence
    if revision < 2:
        evidence["bad_data"] = evidence.get("bad_input", False) and "problem." in note
        evidence["mixed"] = "inf-sup" in note
        if contradiction := evidence.get("contradiction"):
            evidence["words"] = evidence.get("words", {}) | {contradiction: "data"}
    return evidence


def _causes_in(evidence: Mapping[str, object]) -> dict[str, object]:
    lists = (evidence.get(name) for name in ("causes", "doubts", "delays"))
    words = {
        text: "unstable" if text.startswith("σ") and "lock" not in text else word
        for texts in lists
        for text in (texts if isinstance(texts, list) else ())
        for word in [next((w for part, w in _WORDS.items() if part in text), "")]
    }
    contradiction = next((text for text, word in words.items() if word == "data"), "")
    gap = re.fullmatch(r"problem\.boundary\.[^=]*? differs by (\S+) [^.]*\.[^.]*", contradiction)
    return {"words": words, "contradiction": contradiction, "gap": float(gap[1]) if gap else 0.0}
