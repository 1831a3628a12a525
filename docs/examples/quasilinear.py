from ufl import div, dot, grad

import dgstudy


@dgstudy.equation()
def quasilinear(p, u):
    """−div((1 + u²)∇u) = f"""
    flux = (1 + u**2) * grad(u)
    return dgstudy.Model(strong=-div(flux), flux=flux)


@dgstudy.method("quasilinear")
def galerkin(s):
    u, v = s.arguments("Lagrange")
    residual = ((1 + u**2) * dot(grad(u), grad(v)) - s.problem.source * v) * s.dx
    for F in s.boundary("neumann"):
        residual -= F.data * v * F.measure
    return dgstudy.Forms(residual=residual, rates=s.rates())
