"""What must not change a result: the order of equations, a tensor's storage, a form's spelling."""

import json
from dataclasses import replace

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from studies import table
from ufl import as_vector, curl, div, dot, grad, inner, nabla_div, nabla_grad, sym

import dgstudy
from dgstudy import Forms, Model

PAIR = {"a": "scalar", "b": "scalar"}
EXACT = {"exact_a": "cos(pi*x)*exp(t)", "exact_b": "sin(2*x + 1 + t)"}
STEADY = {"exact_a": "cos(pi*x)", "exact_b": "sin(2*x + 1)"}


def numbers(rows):
    return rows.filter(regex="^(error_|sigma$|estimator|eigenvalue_|xmin_|mid_)").fillna(0)


def assert_alike(first, second):
    assert set(first["status"]) == set(second["status"]) == {"ok"}, list(second["note"])
    assert list(numbers(first)) == list(numbers(second))
    assert numbers(second).to_numpy() == pytest.approx(numbers(first).to_numpy(), rel=1e-7)


def listed(order, signs=(1, 1, 1), shape="scalar"):
    @dgstudy.equation(fields=PAIR | {"c": shape}, boundaries=["dirichlet", "cooled"])
    def three(p, a, b, c, d=0.01):
        fields, flux = [a, b, c], [d * grad(a), (2 + p.x[0]) * grad(b), grad(c)]
        strong = [-div(flux[0]) + a, -div(flux[1]) + b - a, -div(flux[2]) + 3 * c]
        cooled = [dot(F, p.n) + 2 * u for F, u in zip(flux, fields, strict=True)]
        strong, flux, cooled = ([signs[i] * e[i] for i in order] for e in (strong, flux, cooled))
        return Model(strong, flux, {"cooled": cooled})

    return three


def three_fields(equation, problem, **measure):
    problem = {"equation": equation, "boundary": {"xmax": "cooled"}} | problem
    steps = {"steps": 4} if "final_time" in problem else {}
    return table(problem, "interval", measure=measure, method="sipg", n=6, **steps)


@pytest.mark.parametrize(
    ("problem", "measure"),
    [
        (STEADY | {"exact_c": "exp(x)"}, {}),
        pytest.param(
            STEADY | {"exact_c": "exp(x)"},
            {"estimator": True, "eigenvalues": 2},
            marks=pytest.mark.long,
        ),
        pytest.param(
            EXACT | {"exact_c": "exp(x)", "final_time": 0.5, "capacity_b": 3},
            {},
            marks=pytest.mark.long,
        ),
        ({"source": 1, "source_c": "x"}, {"points": {"mid": 0.4}, "errors": False}),
    ],
    ids=["steady", "estimator and eigenvalues", "in time", "given sources"],
)
def test_the_order_of_the_equations_changes_nothing(problem, measure):
    assert_alike(*(three_fields(listed(o), problem, **measure) for o in ([0, 1, 2], [1, 2, 0])))


@pytest.mark.long
def test_equations_of_different_shapes_may_come_in_any_order():
    problem = STEADY | {"exact_c": ["exp(x)"]}
    orders = [0, 1, 2], [2, 1, 0]
    assert_alike(*(three_fields(listed(o, shape="vector"), problem) for o in orders))


@pytest.mark.long
def test_the_sign_of_an_equation_changes_neither_penalty_nor_energy_nor_estimator():
    problem, equations = (
        STEADY | {"exact_c": "exp(x)"},
        [listed([0, 1, 2]), listed([1, 2, 0], (1, -1, 1))],
    )
    assert_alike(*(three_fields(e, problem, estimator=True) for e in equations))


@dgstudy.equation(fields=PAIR)
def wave(p, a, b):
    return Model([-b, -div(grad(a))], [0 * grad(b), grad(a)])


def test_the_wave_equation_keeps_its_order_and_has_no_energy_column():
    problem = {"equation": wave, "final_time": 0.7, "source": 0, "source_b": 0}
    problem |= {"exact_a": "sin(pi*x)*cos(pi*t)", "exact_b": "-pi*sin(pi*x)*sin(pi*t)"}
    rows = table(problem, "interval", method="cg", n=[8, 16], steps="2*n", scheme="crank-nicolson")
    assert "error_energy" not in rows
    assert rows["rate_a_L2"].iloc[-1] == pytest.approx(2, abs=0.1)


@dgstudy.equation(fields=PAIR)
def plate(p, a, b):
    return Model([-div(grad(b)), -div(grad(a)) - b], [grad(b), grad(a)])


@pytest.mark.long
def test_a_split_plate_keeps_its_load_in_the_first_equation():
    """A simply supported beam under a unit load sags by 5/384."""
    measure = {"points": {"mid": 0.5}, "errors": False}
    rows = table({"equation": plate, "source": 1}, "interval", None, measure, method="sipg", n=32)
    assert rows["mid_a"][0] == pytest.approx(5 / 384, rel=5e-3)


@dgstudy.equation(fields=PAIR)
def crossed(p, a, b, k=0):
    flux = [grad(a) + k * grad(b), grad(b)]
    return Model([-div(F) for F in flux], flux)


def test_a_flux_that_is_not_positive_gives_no_energy_and_says_so():
    problem = STEADY | {"equation": crossed, "k": "c"}
    rows = table(problem, "interval", {"c": [0, 5]}, method="sipg", n=6).set_index("c")
    assert list(rows["error_energy"].isna()) == [False, True]
    assert rows["sigma"][5] == rows["sigma"][0]
    assert "no penalty is known to be safe" in rows["note"][5]


@dgstudy.method("elliptic")
def lifted(s):
    """Weak Galerkin with the weak gradient as a lifting."""
    (u, uh), (v, vh) = s.arguments("DG", trace="Trace")
    r, t = s.local(s.element("DG", s.degree - 1, shape=(2,)))
    F = s.cell_boundaries()
    gradient = dot(r, t) * s.dx == -u * div(t) * s.dx + uh * dot(t, F.n) * F.measure
    a = penalty = (u - uh) * (v - vh) / F.h * F.measure
    lifting = dgstudy.Lifting(gradient, dot(r, t) * s.dx)
    return Forms(a, s.problem.source * v * s.dx, penalty=penalty, lifting=lifting)


@dgstudy.method("elliptic")
def solved_for(s):
    """The same with the weak gradient as a field."""
    gradient = s.element("DG", s.degree - 1, shape=(2,)), lambda u: grad(u)
    (u, uh, g), (v, vh, t) = s.arguments("DG", trace="Trace", g=gradient)
    F = s.cell_boundaries()
    penalty = (u - uh) * (v - vh) / F.h * F.measure
    a = penalty - dot(g, t) * s.dx
    for w, wh, z in ((u, uh, t), (v, vh, g)):
        a += -w * div(z) * s.dx + wh * dot(z, F.n) * F.measure
    return Forms(a, s.problem.source * v * s.dx, penalty=penalty)


def weak_gradients():
    return table({"exact": "exp(x)*sin(pi*x + 1)*cos(2*y)"}, method=[lifted, solved_for], n=4)


def test_a_weak_gradient_is_the_same_as_a_lifting_with_strong_data_and_as_a_field():
    first, second = (row for _, row in weak_gradients().iterrows())
    for name in ("error_u_L2", "error_u_energy"):
        assert first[name] == pytest.approx(second[name], rel=1e-9)


@pytest.mark.long
def test_without_a_penalty_the_energy_takes_the_lifting_of_the_error():
    """That is the projection of the gradient's error, and so no larger."""

    @dgstudy.method("elliptic")
    def undeclared(s):
        return replace(lifted.function(s), penalty=None)

    row = table({"exact": "1 + x - 2*y"}, method=undeclared, n=2).iloc[0]
    assert row["error_u_energy"] < 1e-12
    rows = table({"exact": "exp(x)*cos(2*y)"}, method=[undeclared, solved_for], n=4)
    first, second = (row for _, row in rows.iterrows())
    added = first["error_u_energy"] ** 2 - first["error_u_H1"] ** 2
    assert 0 < added < second["error_g_L2"] ** 2


def with_strain(name, symmetry):
    @dgstudy.method("elasticity", name=name)
    def method(s):
        S = basix.ufl.element("DG", s.mesh.basix_cell(), 1, shape=(2, 2), symmetry=symmetry)
        strain, size = (S, lambda u: sym(grad(u))), ("DG", lambda u: div(u))
        (u, e, d), (v, f, q) = s.arguments("P", strain=strain, dilation=size)
        a, L = s.galerkin(u, v)
        return Forms(a + (inner(e - sym(grad(u)), f) + (d - div(u)) * q) * s.dx, L)

    return method


@pytest.mark.parametrize(
    "boundary", ["dirichlet", pytest.param("traction", marks=pytest.mark.long)]
)
def test_symmetric_storage_of_a_tensor_changes_nothing(boundary):
    problem = {"equation": "elasticity", "mu": 1, "lambda": 1, "boundary": {"default": boundary}}
    problem["exact"] = ["sin(x + 2*y)", "exp(x)*abs(y + 0.01)^1.5"]
    measure = {"norms": ["strain_Linf"], "points": {"mid": [0.3, 0.4]}}
    methods = with_strain("full", None), with_strain("packed", True)
    assert_alike(*(table(problem, measure=measure, method=m, n=2) for m in methods))


@pytest.mark.long
def test_a_symmetric_tensor_takes_initial_values_and_boundary_data():
    def exact(u):
        return ufl.as_matrix([[u, 2 * u], [2 * u, -u]])

    @dgstudy.method("elliptic")
    def packed(s):
        S = basix.ufl.element("P", s.mesh.basix_cell(), 1, shape=(2, 2), symmetry=True)
        (u, e), (v, f) = s.arguments("P", tensor=(S, exact))
        a, L = s.galerkin(u, v)
        given = [(F, "tensor", exact(F.data)) for F in s.boundary("dirichlet")]
        return Forms(a + inner(e - exact(u), f) * s.dx, L, essential=given)

    problem, measure = {"exact": "1 + x - 3*y + t", "final_time": 1}, {"norms": ["tensor_Linf"]}
    row = table(problem, measure=measure, method=packed, n=2, steps=2).iloc[0]
    assert row["error_tensor_Linf"] < 1e-11, row["note"]


def tagged(s, kind, where):
    dim = 2 if kind == "dx" else 1
    tags = dolfinx.mesh.meshtags(s.mesh, dim, dolfinx.mesh.locate_entities(s.mesh, dim, where), 1)
    return ufl.Measure(kind, domain=s.mesh, subdomain_data=tags)(1)


def left(s):
    return tagged(s, "dx", lambda x: x[0] < 0.51)


def low(s):
    return tagged(s, "dx", lambda x: x[1] < 0.26)


def bottom(s):
    return tagged(s, "ds", lambda x: x[1] < 0.01)


def upright(s):
    return tagged(s, "dS", lambda x: np.isclose(x[0], 0.25))


# Each with its kind, its integral in x and y, and its value.
ON_SUBDOMAINS = {
    "cells": ("maximum", lambda s, x, y: x * left(s), 0.5),
    "side": ("maximum", lambda s, x, y: (1 + y) * bottom(s), 1),
    "line": ("maximum", lambda s, x, y: x("+") * upright(s), 0.25),
    "both": ("maximum", lambda s, x, y: x * left(s) + 3 * y * low(s), 0.75),
    "half": ("norm", lambda s, x, y: 2 * x * left(s), 0.5),
    "quarter": ("norm", lambda s, x, y: 2 * y * low(s), 0.25),
    "edge": ("norm", lambda s, x, y: 8 * x * bottom(s), 2),
    "areas": ("functional", lambda s, x, y: 1 * left(s) + 1 * low(s) + 1 * upright(s), 1.75),
}


def on_subdomains():
    def declared(name, kind, integral):
        return dgstudy.measure("u", kind=kind, name=name)(lambda s, e: integral(s, *s.problem.x))

    own = [declared(name, kind, integral) for name, (kind, integral, _) in ON_SUBDOMAINS.items()]
    measure = {"norms": own[:-1], "functionals": own[-1:]}
    return table({"exact": "exp(x)*sin(y)"}, measure=measure, method="sipg", n=4)


def test_each_kind_of_measure_keeps_to_its_subdomains():
    row = on_subdomains().iloc[0]
    assert row["status"] == "ok", row["note"]
    for name, (kind, _, value) in ON_SUBDOMAINS.items():
        assert row[f"{'error_' * (kind != 'functional')}u_{name}"] == pytest.approx(value)


@pytest.mark.long
def test_a_singularity_is_integrated_finely_on_a_subdomain_too():
    @dgstudy.measure("u")
    def halves(s, e):
        return inner(grad(e), grad(e)) * (left(s) + tagged(s, "dx", lambda x: x[0] > 0.49))

    row = table({"exact": "(x^2 + y^2)^0.1"}, measure={"norms": [halves]}, method="cg", n=2).iloc[0]
    assert row["error_u_halves"] == pytest.approx(row["error_u_H1"], rel=1e-4)


@dgstudy.equation(fields={"E": "vector"}, dimensions=3, boundaries=["dirichlet"])
def operators(p, E):
    others = nabla_div(nabla_grad(E)) - div(grad(E)) + grad(div(E)) - grad(nabla_div(E))
    others += as_vector([E[1].dx(0).dx(2) - E[1].dx(2).dx(0), 0, 0])
    return Model(curl(curl(E)) + E + others)


@dgstudy.method("operators")
def edges(s):
    E, v = s.arguments("N1curl")
    return Forms((inner(curl(E), curl(v)) + inner(E, v)) * s.dx, inner(s.problem.source, v) * s.dx)


def test_derivatives_of_constant_fields_and_of_vanishing_entries_are_taken_in_3d():
    """The edge elements hold a rotation."""
    problem = {"equation": operators, "exact": ["-y", "x", 0]}
    row = table(problem, "tetrahedron", method=edges, n=1).iloc[0]
    assert row["error_E_L2"] < 1e-12, row["note"]


def all_kinds():
    swapped = three_fields(listed([1, 2, 0]), STEADY | {"exact_c": "exp(x)"})
    found = on_subdomains(), weak_gradients(), swapped
    return [x for rows in found for x in numbers(rows).to_numpy().ravel().tolist()]


@pytest.mark.long
def test_three_ranks_give_the_numbers_of_one(python):
    found = json.loads(python(__file__, ranks=3).stdout.splitlines()[-1])
    assert found == pytest.approx(all_kinds(), rel=1e-7, abs=1e-12)


if __name__ == "__main__":
    from mpi4py import MPI

    values = all_kinds()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(values))
