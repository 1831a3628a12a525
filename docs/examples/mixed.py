from ufl import div, dot, grad

import dgstudy


@dgstudy.method("elliptic", degrees=range(5), cells=["triangle", "tetrahedron"])
def mixed(s):
    """Raviart–Thomas elements for the flux q = −K∇u, with a scalar K."""
    K, k = s.problem.diffusion, s.degree
    flux = s.element("RT", k + 1), lambda u: -K * grad(u)
    (u, q), (v, r) = s.arguments("DG", flux=flux)
    a = (dot(q, r) / K - u * div(r) + div(q) * v) * s.dx
    L = s.problem.source * v * s.dx
    for F in s.boundary("dirichlet"):
        L -= F.data * dot(r, F.n) * F.measure
    essential = [(F, "flux", -F.data * F.n) for F in s.boundary("neumann")]

    # On each cell: the function of degree k + 1 with the gradient −q/K and the mean of u.
    (w, mean), (z, one) = s.local(s.element("DG", k + 1), s.element("DG", 0))
    left = (dot(grad(w), grad(z)) + mean * z + w * one) * s.dx
    right = (-dot(q, grad(z)) / K + u * one) * s.dx

    rates = {"u_L2": k + 1, "flux_L2": k + 1, "post_L2": k + 2}
    return dgstudy.Forms(
        a, L, rates, essential=essential, local={"post": left == right}, flux=-dot(q, s.n)
    )
