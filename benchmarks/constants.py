"""The cost of `sigma_min` and `inf_sup` at 100,000 unknowns, against one direct solve.

Run `python benchmarks/constants.py`, alone or under mpirun. Times are CPU seconds of the slowest
rank, without compilation. The exit status is 1 if a target is missed.
"""

import resource
import sys
import time
from collections.abc import Callable

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from ufl import avg, div, dot, grad, inner, jump

from dgstudy import constants
from dgstudy.fenicsx.compiling import compile_form, precompile

COMM = MPI.COMM_WORLD
MOST_SOLVES, MOST_GIGABYTES = 20, 2
dx, ds, dS = ufl.dx(degree=4), ufl.ds(degree=4), ufl.dS(degree=4)


def square(n: int) -> mesh.Mesh:
    return mesh.create_unit_square(COMM, n, n, ghost_mode=mesh.GhostMode.shared_facet)


def direct_solve(a: ufl.Form | list, bcs: list[fem.DirichletBC]) -> int:
    """Assemble, factorise with MUMPS's LU and solve once. Returns the number of unknowns."""
    if isinstance(a, list):
        forms = [[None if block is None else compile_form(block) for block in row] for row in a]
        matrix = assemble_matrix(forms, bcs=bcs, kind="mpi")
    else:
        matrix = assemble_matrix(compile_form(a), bcs=bcs)
    matrix.assemble()
    solution, load = matrix.createVecs()
    solution.setRandom()
    matrix.mult(solution, load)
    options = PETSc.Options("direct_")
    options["mat_mumps_icntl_20"] = 0
    options["mat_mumps_icntl_24"] = 1  # for the constant pressure
    ksp = PETSc.KSP().create(COMM)
    ksp.setOptionsPrefix("direct_")
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    ksp.setErrorIfNotConverged(True)
    ksp.solve(load, solution)
    unknowns = matrix.getSize()[0]
    for thing in ksp, matrix, solution, load:
        thing.destroy()
    return unknowns


def timed[T](work: Callable[[], T]) -> tuple[T, float]:
    COMM.barrier()
    start = time.process_time()
    result = work()
    return result, COMM.allreduce(time.process_time() - start, op=MPI.MAX)


def compare(name: str, solve: Callable[[], int], measure: Callable[[], float]) -> bool:
    unknowns, solving = timed(solve)
    value, measuring = timed(measure)
    kilobyte = 1 if sys.platform == "darwin" else 1024
    peak = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * kilobyte / 1e9
    ratio = measuring / solving
    if COMM.rank == 0:
        print(
            f"{name} = {value:.7f}: {unknowns:,} unknowns, {measuring:.1f} s, "
            f"{ratio:.1f} direct solves of {solving:.2f} s, peak memory so far {peak:.2f} GB"
        )
    return ratio < MOST_SOLVES and peak < MOST_GIGABYTES


def sipg(n: int = 92, degree: int = 2) -> bool:
    domain = square(n)
    V = fem.functionspace(domain, ("DG", degree))
    u, v, normal = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)
    h, sigma = ufl.CellVolume(domain) / ufl.FacetArea(domain), fem.Constant(domain, 10.0)
    a = inner(grad(u), grad(v)) * dx
    for flux_u, flux_v, jump_u, jump_v, size, facets in (
        (avg(grad(u)), avg(grad(v)), jump(u, normal), jump(v, normal), avg(h), dS),
        (grad(u), grad(v), u * normal, v * normal, h, ds),
    ):
        penalty = sigma / size * dot(jump_u, jump_v)
        a += (-dot(flux_u, jump_v) - dot(flux_v, jump_u) + penalty) * facets
    precompile([a], COMM)
    return compare(
        "SIPG sigma_min", lambda: direct_solve(a, []), lambda: constants.sigma_min(a, sigma)
    )


def taylor_hood(n: int = 105) -> bool:
    domain = square(n)
    V, Q = fem.functionspace(domain, ("P", 2, (2,))), fem.functionspace(domain, ("P", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    domain.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    bcs = [fem.dirichletbc(fem.Function(V), walls)]
    viscous, mass = inner(grad(u), grad(v)) * dx, p * q * dx
    b, transposed = -q * div(u) * dx, -p * div(v) * dx
    precompile([viscous, mass, b, transposed], COMM)
    return compare(
        "Taylor–Hood inf_sup",
        lambda: direct_solve([[viscous, transposed], [b, None]], bcs),
        lambda: constants.inf_sup(b, viscous, mass, bcs).value,
    )


if __name__ == "__main__":
    sys.exit(0 if all([sipg(), taylor_hood()]) else 1)
