"""Block assembly and the preconditioners, against DOLFINx's own assembly and direct solves.

Run as a script, this file makes its checks on all the ranks it is given.
"""

from contextlib import contextmanager
from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl import avg, div, dot, grad, inner, jump, sym

from dgstudy.fenicsx.compiling import compile_form
from dgstudy.fenicsx.matrices import assemble, assemble_continuous
from dgstudy.solvers.iterative import multigrid, saddle
from dgstudy.solvers.iterative.prolongation import prolongation

DIMENSION = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
long = pytest.mark.long


def box(cell, n):
    create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube]
    dim = DIMENSION[cell]
    shape = {"cell_type": mesh.CellType[cell]} if dim > 1 else {}
    return create[dim - 1](
        MPI.COMM_WORLD, *[n] * dim, ghost_mode=mesh.GhostMode.shared_facet, **shape
    )


def constant(domain, value):
    return fem.Constant(domain, float(value))


def interior_penalty(domain, u, v, penalty, epsilon, held):
    n = ufl.FacetNormal(domain)
    penalty, epsilon, held = (constant(domain, c) for c in (penalty, epsilon, held))

    def terms(flux, difference):
        consistency = -inner(flux(u), difference(v)) + epsilon * inner(flux(v), difference(u))
        return consistency + penalty * inner(difference(u), difference(v))

    inside = terms(lambda w: dot(avg(grad(w)), n("+")), jump)
    return inside * ufl.dS + held * terms(lambda w: dot(grad(w), n), lambda w: w) * ufl.ds


def clamp(space):
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    boundary = topology.dim - 1, mesh.exterior_facet_indices(topology)
    if not space.ufl_element().is_mixed:
        return [fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, *boundary))]
    velocity = space.sub(0).collapse()[0]
    unknowns = fem.locate_dofs_topological((space.sub(0), velocity), *boundary)
    return [fem.dirichletbc(fem.Function(velocity), unknowns, space.sub(0))]


@dataclass
class System:
    space: fem.FunctionSpace
    form: fem.Form
    bcs: list
    symmetric: bool = True
    singular: bool = False
    schur: fem.Form | None = None

    @contextmanager
    def preconditioned(self, blocked=True, **options):
        A = assemble(self.form, self.bcs, blocked=blocked)
        constrained = np.zeros(A.getLocalSize()[0], dtype=bool)
        for bc in self.bcs:
            unknowns, owned = bc.dof_indices()
            constrained[unknowns[:owned]] = True
        options |= {"constrained": constrained, "singular": self.singular}
        if self.schur is None:
            context = multigrid.preconditioner(A, self.space, self.symmetric, **options)
        else:
            context = saddle.preconditioner(A, self.space, self.schur, self.symmetric, **options)
        with context as pc:
            yield A, pc
        A.destroy()

    def iterations(self, direct=False, **options):
        """Solve with a right-hand side in the range, and check the answer."""
        with self.preconditioned(**options) as (A, pc):
            x, b = A.createVecs()
            A.mult(noise(A), b)
            ksp = PETSc.KSP().create(A.comm)
            ksp.setPC(pc)
            ksp.setType("cg" if self.symmetric and self.schur is None else "gmres")
            ksp.setGMRESRestart(100)
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            ksp.setTolerances(rtol=1e-11, max_it=200)
            ksp.solve(b, x)
            count = ksp.getIterationNumber()
            ksp.destroy()
            assert (b - A * x).norm() < 1e-10 * b.norm()
        if direct:
            lu = PETSc.PC().create(x.comm)
            lu.setOperators(plain(self.form, self.bcs))
            lu.setType("lu")
            lu.setFactorSolverType("mumps")
            expected = b.duplicate()
            lu.apply(b, expected)
            lu.destroy()
            assert (x - expected).norm() < 1e-6 * expected.norm()
        return count


def noise(A, seed=0):
    vector = A.createVecRight()
    vector.array[:] = np.random.default_rng([seed, A.comm.rank]).normal(size=vector.local_size)
    return vector


def plain(form, bcs=()):
    matrix = petsc.assemble_matrix(form, list(bcs))
    matrix.assemble()
    return matrix


def assert_same(A, B):
    x = noise(B)
    assert (A * x - B * x).norm() < 1e-12 * (B * x).norm()


def diffusion(cell, n, family, degree, sigma=4, epsilon=-1, held=True):
    V = fem.functionspace(box(cell, n), (family, degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(grad(u), grad(v)) * ufl.dx
    if family == "DG":
        a += interior_penalty(V.mesh, u, v, sigma * (degree + 1) ** 2 * n, epsilon, held)
    bcs = clamp(V) if held and family != "DG" else []
    return System(V, compile_form(a), bcs, epsilon == -1, not held)


def elasticity(cell, n, degree, held=True):
    V = fem.functionspace(box(cell, n), ("P", degree, (DIMENSION[cell],)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (2 * inner(sym(grad(u)), sym(grad(v))) + div(u) * div(v)) * ufl.dx
    return System(V, compile_form(a), clamp(V) if held else [], singular=not held)


def flow(cell, n, pair, degree=2, lame=np.inf, held=True):
    element, dim = basix.ufl.element, DIMENSION[cell]
    if pair == "mini":
        parts = [element("P", cell, 1), element("Bubble", cell, dim + 1)]
        velocity, pressure = basix.ufl.enriched_element(parts), parts[0]
    elif pair == "CR":
        velocity, pressure = element("CR", cell, 1), element("DG", cell, 0)
    else:
        velocity, pressure = element(pair, cell, degree), element(pair, cell, degree - 1)
    velocity = basix.ufl.blocked_element(velocity, shape=(dim,))
    W = fem.functionspace(box(cell, n), basix.ufl.mixed_element([velocity, pressure]))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    elastic = lame < np.inf
    stress = 2 * sym(grad(u)) if elastic else grad(u)
    a = (
        inner(stress, grad(v)) - p * div(v) - q * div(u) - constant(W.mesh, 1 / lame) * p * q
    ) * ufl.dx
    if pair == "DG":
        normal = ufl.FacetNormal(W.mesh)
        a += interior_penalty(W.mesh, u, v, 4 * (degree + 1) ** 2 * n, -1, True)
        a += (avg(p) * jump(v, normal) + avg(q) * jump(u, normal)) * ufl.dS
        a += (p * dot(v, normal) + q * dot(u, normal)) * ufl.ds
    schur = constant(W.mesh, 0.5 + 1 / lame if elastic else 1) * p * q * ufl.dx
    bcs = clamp(W) if held and pair != "DG" else []
    return System(W, compile_form(a), bcs, singular=not held, schur=compile_form(schur))


def with_data(n):
    """A form with coefficients, Constants and integrals over tagged parts."""
    V = fem.functionspace(box("triangle", n), ("DG", 1, (2,)))
    domain = V.mesh
    weight = fem.Function(fem.functionspace(domain, ("P", 1)))
    weight.interpolate(lambda x: 1 + x[0] + 2 * x[1])
    left = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-9)
    ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, left, 7))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = weight * u[0] * v[1] * ufl.dx + constant(domain, 3) * inner(u, v) * ds(7) + u[1] * v[0] * ds
    return System(V, compile_form(a + weight("+") * inner(avg(u), jump(v)) * ufl.dS), [])


def flux_mass(n):
    V = fem.functionspace(box("triangle", n), ("BDM", 2))
    form = compile_form(inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
    return System(V, form, clamp(V))


ASSEMBLED = {
    "dg": lambda n: diffusion("triangle", n, "DG", 3, epsilon=1),
    "vector dg": with_data,
    "mixed dg": lambda n: flow("triangle", n, "DG"),
    "taylor-hood": lambda n: flow("triangle", n, "P"),
    "bdm": flux_mass,
}


@pytest.mark.parametrize("name", ASSEMBLED)
def test_assembly_gives_the_matrix_of_dolfinx_in_any_storage(name, n=3):
    system = ASSEMBLED[name](n)
    expected = plain(system.form, system.bcs)
    for blocked in (False, True):
        A = assemble(system.form, system.bcs, blocked=blocked)
        B = assemble(system.form, system.bcs, like=A, blocked=blocked)
        assert blocked or A.getType() in ("seqaij", "mpiaij")
        assert_same(A, expected)
        B.axpy(2, A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        assert_same(B, 3 * expected)


@pytest.mark.parametrize("cell", DIMENSION)
@pytest.mark.parametrize(("family", "degree", "lower"), [("DG", 4, 4), ("P", 6, 3), ("P", 3, 1)])
def test_prolongation_is_interpolation(cell, family, degree, lower):
    domain = box(cell, 2)
    shape = (DIMENSION[cell],)
    coarse, fine = (
        fem.Function(fem.functionspace(domain, (*element, shape)))
        for element in [("P", lower), (family, degree)]
    )
    P = prolongation(coarse.function_space, fine.function_space)
    x = noise(P)
    coarse.x.array[: x.local_size] = x.array
    coarse.x.scatter_forward()
    fine.interpolate(coarse)
    image = (P * x).array
    np.testing.assert_allclose(image, fine.x.array[: len(image)], atol=1e-11)


def test_the_continuous_matrix_is_the_galerkin_product():
    system = diffusion("triangle", 3, "DG", 3, epsilon=1)
    continuous = fem.functionspace(system.space.mesh, ("P", 3))
    product = plain(system.form).ptap(prolongation(continuous, system.space))
    assert_same(assemble_continuous(system.form, continuous), product)


@pytest.mark.parametrize(
    ("cell", "family", "degree", "n"),
    [
        ("interval", "DG", 1, 16),
        ("triangle", "DG", 1, 8),
        ("triangle", "DG", 3, 8),
        ("quadrilateral", "DG", 2, 8),
        ("triangle", "P", 1, 24),
        ("triangle", "P", 4, 8),
        pytest.param("tetrahedron", "DG", 2, 4, marks=long),
        pytest.param("tetrahedron", "P", 3, 4, marks=long),
        pytest.param("hexahedron", "DG", 2, 4, marks=long),
    ],
)
def test_multigrid_iterations_do_not_grow_with_refinement(cell, family, degree, n):
    coarse, fine = (diffusion(cell, size, family, degree) for size in (n, 4 * n))
    count = coarse.iterations(direct=True)
    assert fine.iterations(form=fine.form) <= 1.5 * count < 60


def test_multigrid_iterations_do_not_grow_with_the_penalty():
    low, high = (diffusion("triangle", 8, "DG", 3, sigma).iterations() for sigma in (4, 4000))
    assert high <= 1.5 * low


def test_the_cycle_is_symmetric_with_algebraic_levels_too():
    with elasticity("triangle", 24, 2).preconditioned() as (A, pc):
        x, y, image_x, image_y = noise(A, 1), noise(A, 2), *A.createVecs()
        pc.apply(x, image_x)
        pc.apply(y, image_y)
    assert y.dot(image_x) == pytest.approx(x.dot(image_y), rel=1e-10)


def test_a_sum_of_matrices_is_preconditioned_as_the_sum_of_the_forms_is(n=6):
    parts = [diffusion("triangle", n, "DG", 3, sigma) for sigma in (4, 400)]
    first = assemble(parts[0].form, blocked=True)
    second = assemble(parts[1].form, blocked=True)
    b, x, expected = noise(first), *first.createVecs()
    with diffusion("triangle", n, "DG", 3, 202).preconditioned() as (_, pc):
        pc.apply(b, expected)
    free = {"constrained": np.zeros(b.local_size, dtype=bool), "singular": False}
    for A in (first.duplicate(copy=True), assemble(parts[0].form, like=first), first):
        for added in (0, 1):
            A.axpy(added, second, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            with multigrid.preconditioner(A, parts[0].space, True, **free) as pc:
                pc.apply(b, x)
        assert (2 * x - expected).norm() < 1e-8 * expected.norm()


@pytest.mark.parametrize("epsilon", [0, 1])
@pytest.mark.parametrize("blocked", [False, True])
def test_multigrid_solves_the_nonsymmetric_methods(epsilon, blocked):
    system = diffusion("triangle", 24, "DG", 1, epsilon=epsilon)
    assert system.iterations(direct=True, blocked=blocked) < 40


def test_multigrid_iterations_for_elasticity_do_not_grow_with_refinement():
    count = elasticity("triangle", 12, 2).iterations(direct=True)
    assert elasticity("triangle", 48, 2).iterations() <= 1.5 * count < 45


@pytest.mark.parametrize("n", [4, 32])
def test_a_kernel_does_not_stall_the_solvers(n):
    assert diffusion("triangle", n, "DG", 1, held=False).iterations() < 40
    assert elasticity("triangle", n, 2, held=False).iterations() < 40
    assert flow("triangle", n, "P", lame=100, held=False).iterations() < 80


@pytest.mark.parametrize(("family", "degree"), [("DG", 1), ("DG", 3), ("P", 4)])
def test_the_cycle_is_symmetric_positive_definite(family, degree, n=2):
    with diffusion("triangle", n, family, degree).preconditioned() as (A, pc):
        x, y = A.createVecs()
        first, last = A.getOwnershipRange()
        columns = []
        for unit in np.eye(A.size[0]):
            x.array[:] = unit[first:last]
            pc.apply(x, y)
            columns.append(np.concatenate(MPI.COMM_WORLD.allgather(y.array)))
    B = np.array(columns)
    np.testing.assert_allclose(B, B.T, atol=1e-12)
    assert np.linalg.eigvalsh(B)[0] > 0


@pytest.mark.parametrize(
    ("cell", "pair", "degree", "n"),
    [
        ("triangle", "P", 2, 8),
        ("triangle", "DG", 2, 6),
        ("triangle", "mini", 1, 8),
        ("triangle", "CR", 1, 8),
        pytest.param("quadrilateral", "P", 3, 8, marks=long),
        pytest.param("tetrahedron", "P", 2, 4, marks=long),
        pytest.param("hexahedron", "P", 2, 4, marks=long),
    ],
)
def test_stokes_iterations_do_not_grow_with_refinement(cell, pair, degree, n):
    coarse, fine = (flow(cell, size, pair, degree) for size in (n, 4 * n))
    assert saddle.applies(coarse.space)
    assert fine.iterations() <= 1.5 * coarse.iterations() < 120


def test_mixed_elasticity_iterations_do_not_grow_with_lambda():
    count = flow("triangle", 12, "P", lame=1e2).iterations(direct=True)
    assert flow("triangle", 12, "P", lame=1e8).iterations() <= 1.5 * count < 90


def test_spaces_without_the_linear_functions_or_without_nodes_are_declined():
    domain = box("triangle", 1)
    flux, piecewise = (basix.ufl.element(f, "triangle", p) for f, p in [("BDM", 1), ("DG", 0)])
    pair = fem.functionspace(domain, basix.ufl.mixed_element([flux, piecewise]))
    linear = fem.functionspace(domain, ("DG", 1, (2,)))
    assert not any(multigrid.applies(fem.functionspace(domain, e)) for e in (flux, piecewise))
    assert not multigrid.applies(pair)
    assert not saddle.applies(pair)
    assert multigrid.applies(linear)
    assert not saddle.applies(linear)


@pytest.mark.parametrize("mixed", [False, True])
def test_a_preconditioner_leaves_no_options_and_no_hold_on_the_matrix(mixed):
    before = PETSc.Options().getAll()
    system = flow("triangle", 24, "P") if mixed else diffusion("triangle", 24, "DG", 3)
    with system.preconditioned() as (A, pc):
        held = pc.getOperators()[0]
        assert held == A
    assert held.getRefCount() == 1
    assert PETSc.Options().getAll() == before


@pytest.mark.long
def test_all_of_it_holds_on_three_ranks(python):
    python("-m", "mpi4py", __file__, ranks=3)


if __name__ == "__main__":
    # One square is two triangles, which leaves a rank without a cell.
    for size in (1, 4):
        for name in ASSEMBLED:
            test_assembly_gives_the_matrix_of_dolfinx_in_any_storage(name, size)
        test_the_cycle_is_symmetric_positive_definite("DG", 1, size)
    test_the_cycle_is_symmetric_positive_definite("P", 4)
    test_prolongation_is_interpolation("tetrahedron", "P", 6, 3)
    test_the_continuous_matrix_is_the_galerkin_product()
    test_the_cycle_is_symmetric_with_algebraic_levels_too()
    test_a_sum_of_matrices_is_preconditioned_as_the_sum_of_the_forms_is()
    for size in (1, 20):
        system = diffusion("triangle", size, "DG", 3)
        assert system.iterations(direct=True, form=system.form) < 45
        assert elasticity("triangle", size, 2, held=False).iterations() < 40
        assert flow("triangle", size, "P", lame=100).iterations(direct=True) < 80
        assert flow("triangle", size, "DG").iterations() < 80
