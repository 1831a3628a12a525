from ufl import div, dot, grad, inner

import dgstudy


@dgstudy.equation(boundaries=["absorbing", "dirichlet"])
def helmholtz(p, u, wave_number):
    """−Δu − k²u = f, with ∂u/∂n + iku = g on absorbing boundaries"""
    k = wave_number
    absorbing = dot(grad(u), p.n) + 1j * k * u
    return dgstudy.Model(-div(grad(u)) - k**2 * u, flux=grad(u), boundary={"absorbing": absorbing})


@dgstudy.method(helmholtz)
def imaginary_penalty(s, gamma=10.0):
    """The symmetric interior penalty method with the penalty iγp²/h."""
    u, v = s.arguments("DG")
    a, L = s.galerkin(u, v)
    jumps = 0
    for F in s.facets():
        weight = gamma * s.degree**2 / F.h
        du, dv = (dot(F.mean(grad(w)), F.n) for w in (u, v))
        a -= (inner(du, F.jump(v)) + inner(F.jump(u), dv)) * F.measure
        a += 1j * weight * inner(F.jump(u), F.jump(v)) * F.measure
        L += (1j * weight * inner(F.data, F.jump(v)) - inner(F.data, dv)) * F.measure
        jumps += weight * inner(F.jump(u), F.jump(v)) * F.measure
    return dgstudy.Forms(a, L, s.rates(), jumps)


@dgstudy.measure("u", kind="functional")
def mean(s, u):
    return u * s.dx
