"""Methods that use every name in the first release's manual."""

from ufl import CellDiameter, div, dot, grad, inner

import dgstudy


@dgstudy.method("elliptic", name="mine", degrees=[1, 2], cells=["triangle"], reason="it is a test")
def penalised(s, sigma, epsilon, boost=1.0, power=1, size="volume", weak=True):
    u, v = s.arguments(s.element("DG"))
    a, L = s.galerkin(u, v)
    K, penalty = s.problem.diffusion, 0
    assert s.problem.advection is None and s.problem.reaction is None
    assert s.mesh.topology.dim == 2 and set(s.parameters) == {"k"}
    for F in s.facets(size=size, power=power):
        weight = boost * sigma / F.h * F.mean(K)
        flux_u, flux_v = (dot(F.mean(K * grad(w)), F.n) for w in (u, v))
        a += (-flux_u * F.jump(v) + epsilon * flux_v * F.jump(u)) * F.measure
        penalty += weight * F.jump(u) * F.jump(v) * F.measure
        if not F.interior:
            L += F.data * (weight * v + epsilon * flux_v) * F.measure

    def rates():
        return s.rates(symmetric=float(epsilon) == -1) | {"u_H2": 0}

    return dgstudy.Forms(a + penalty, L, rates, penalty, not weak, False)


# A name that a later release gave to a method of its own, with an axis of a later one.
@dgstudy.method("elliptic")
def nitsche(s, beta=40.0):
    u, v = s.arguments("Lagrange")
    K, f, n = s.problem.diffusion, s.problem.source, s.n
    a, L = K * inner(grad(u), grad(v)) * s.dx, f * v * s.dx
    a += beta * u("+") * (v("+") - v("-")) * s.dS
    for F in s.facets()[1:]:
        tested = K * (beta / F.h * v - dot(grad(v), n))
        a += (tested * u - K * dot(grad(u), n) * v) * F.measure
        L += tested * F.data * F.measure
    return dgstudy.Forms(a=a, L=L, rates={"u_L2": s.degree + 1, "u_H1": s.degree}, strong=False)


@dgstudy.method("stokes", "elasticity", degrees=1)
def stabilised(s):
    (u, p), (v, q) = s.arguments("Lagrange", pressure=s.element("Lagrange", 1, scalar=True))
    a, L = s.galerkin(u, v)
    weight = 0.1 * CellDiameter(s.mesh) ** 2 / s.problem.viscosity
    a -= (p * div(v) + q * div(u) + weight * inner(grad(p), grad(q))) * s.dx
    return dgstudy.Forms(a, L, {"u_H1": 1, "pressure_L2": 1, "div_L2": 1})


@dgstudy.method("elasticity")
def navier(s):
    u, v = s.arguments(element="Lagrange")
    mu, lambda_ = s.problem.mu, s.problem.lambda_
    a = (mu * inner(grad(u), grad(v)) + (mu + lambda_) * div(u) * div(v)) * s.dx
    return dgstudy.Forms(a, dot(s.problem.source, v) * s.dx, s.rates())
