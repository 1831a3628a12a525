"""The time loops that a careful user writes by hand, in plain DOLFINx.

    mpirun -n 2 python benchmarks/stepping_baseline.py WORKLOAD.json RESULTS.json

The forms and the matrices are made once per mesh and degree, and a case has one Cholesky
factorisation. A step assembles the load, takes one product with a matrix and substitutes back.
Leapfrog's mass matrix is inverted cell by cell.
"""

import json
import os
import sys
from collections.abc import Callable
from itertools import groupby
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl import avg, cos, div, dot, exp, grad, jump, pi, sin


class Discrete:
    """SIPG for the heat equation, or with `wave` for the wave equation."""

    def __init__(self, wave: bool, cells: int, degree: int, penalty: float) -> None:
        domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
        V = fem.functionspace(domain, ("DG", degree))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
        self.t, sigma = fem.Constant(domain, 0.0), fem.Constant(domain, penalty)
        t, shape = self.t, exp(x[0]) * sin(pi * x[0]) * cos(2 * x[1])
        exact = (1 - cos(4 * t) if wave else 2 + sin(3 * t)) * shape
        source = (16 * cos(4 * t) if wave else 3 * cos(3 * t)) * shape - div(grad(exact))
        h = ufl.CellVolume(domain) / ufl.FacetArea(domain)
        dx, ds = ufl.dx(degree=2 * degree + 4), ufl.ds(degree=2 * degree + 4)

        a = dot(grad(u), grad(v)) * ufl.dx
        a -= (dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))) * ufl.dS
        a += sigma / ufl.min_value(h("+"), h("-")) * jump(u) * jump(v) * ufl.dS
        a += (-dot(grad(u), n) * v - dot(grad(v), n) * u + sigma / h * u * v) * ufl.ds
        self.K, self.M = (petsc.assemble_matrix(fem.form(f)) for f in (a, u * v * ufl.dx))
        self.K.assemble()
        self.M.assemble()
        self._L = fem.form(source * v * dx + (sigma / h * v - dot(grad(v), n)) * exact * ds)
        self._b, self.u = fem.Function(V).x, fem.Function(V)
        self._exact = fem.Expression(exact, V.element.interpolation_points)
        e = exact - self.u
        self._squares = fem.form([e**2 * dx, dot(grad(e), grad(e)) * dx])

    def start(self) -> PETSc.Vec:
        self.t.value = 0
        self.u.interpolate(self._exact)
        return self.u.x.petsc_vec

    def load(self, t: float) -> PETSc.Vec:
        """No cell adds to another's unknowns, so there is nothing to send."""
        self.t.value, self._b.array[:] = t, 0
        fem.assemble_vector(self._b.array, self._L)
        return self._b.petsc_vec

    def errors(self) -> list[float]:
        local = np.array([fem.assemble_scalar(form) for form in self._squares])
        return np.sqrt(MPI.COMM_WORLD.allreduce(local)).tolist()

    def solver(self, weight: float) -> Callable[[PETSc.Vec, PETSc.Vec], None]:
        """For the matrix M + weight K."""
        ksp = PETSc.KSP().create(self.M.comm)
        ksp.setType("preonly")
        if weight:
            A = self.M.copy()
            A.axpy(weight, self.K)
            A.setOption(PETSc.Mat.Option.SPD, True)
            ksp.pc.setType("cholesky")
            ksp.pc.setFactorSolverType("mumps")
        else:  # block Jacobi with ILU(0), which is exact for the cells' blocks
            A = self.M
            ksp.pc.setType("bjacobi")
        ksp.setOperators(A)
        return ksp.solve


def crank_nicolson(d: Discrete, dt: float, steps: int) -> None:
    solve, u = d.solver(dt / 2), d.start()
    before, b, total = d.load(0).copy(), u.duplicate(), u.duplicate()
    for step in range(1, steps + 1):  # for the sum of the old and the new solution
        d.M.mult(u, b)
        now = d.load(step * dt)
        b.scale(2)
        b.maxpy([dt / 2, dt / 2], [before, now])
        now.copy(before)
        solve(b, total)
        u.aypx(-1, total)


def newmark(d: Discrete, dt: float, steps: int, beta: float) -> None:
    solve, u = d.solver(beta * dt**2), d.start()
    velocity, acceleration, b = (u.duplicate() for _ in range(3))
    velocity.set(0)
    d.K.mult(u, b)
    b.aypx(-1, d.load(0))
    d.solver(0)(b, acceleration)
    for step in range(1, steps + 1):
        u.maxpy([dt, (0.5 - beta) * dt**2], [velocity, acceleration])
        velocity.axpy(dt / 2, acceleration)
        d.K.mult(u, b)
        b.aypx(-1, d.load(step * dt))
        solve(b, acceleration)
        u.axpy(beta * dt**2, acceleration)
        velocity.axpy(dt / 2, acceleration)


if __name__ == "__main__":
    rows = json.loads(Path(sys.argv[1]).read_text())
    for (cells, degree), cases in groupby(rows, lambda row: (row["n"], row["degree"])):
        wave = rows[0]["scheme"] != "crank-nicolson"
        discrete = Discrete(wave, cells, degree, float(rows[0]["sigma"]))
        for case in cases:
            if wave:
                beta = 0.25 * (case["scheme"] == "newmark")
                newmark(discrete, case["dt"], case["steps"], beta)
            else:
                crank_nicolson(discrete, case["dt"], case["steps"])
            case["u_L2"], case["u_H1"] = discrete.errors()
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[2]).write_text(json.dumps(rows))
