from ufl import div, grad

import dgstudy


@dgstudy.equation(fields={"a": "scalar", "b": "scalar"})
def exchange(p, a, b, diffusion_b=1, rate=1):
    """−Δa + k (a − b) = f, −div(D∇b) + k (b − a) = g"""
    flux_a, flux_b = grad(a), diffusion_b * grad(b)
    return dgstudy.Model(
        strong=[-div(flux_a) + rate * (a - b), -div(flux_b) + rate * (b - a)],
        flux=[flux_a, flux_b],
    )
