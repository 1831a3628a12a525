"""What the first release fixed, and its folders therefore do not state."""

# Columns stand in this order, and a method may claim a rate for any of them.
NORMS = ("u_L2", "u_H1", "u_H2", "u_energy", "pressure_L2", "div_L2")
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
