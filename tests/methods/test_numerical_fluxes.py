"""The numerical fluxes at single pairs of states, against closed forms."""

import numpy as np
import pytest
import ufl
from studies import study

import dgstudy
from dgstudy.methods.conservation import fluxes
from dgstudy.quadrature.sampling import Sampler, in_cells

N = np.array([0.6, 0.8])
GAS = {"equation": "euler", "initial_density": 1, "initial_pressure": 1}
WATER = {"equation": "shallow-water", "initial_height": 1}
STATES = {
    "euler": ([1.0, 0.3, -0.2, 2.5], [0.4, -0.1, 0.3, 1.1]),
    "shallow-water": ([1.0, 0.3, -0.2], [0.4, -0.1, 0.3]),
}
UPWINDING = [fluxes.hll, fluxes.hllc, fluxes.roe]


class At:
    """A law's expressions, evaluated at plain numbers."""

    def __init__(self, problem):
        plan = study(problem | {"final_time": 1}, method="dg", n=1, steps=1)._plan
        self.problem = plan.probe.problem(plan.cases[0])
        self.law = self.problem.model.law

    def __call__(self, function, *values):
        one = self.problem.terms.one
        operands = [one * ufl.as_tensor(v) if np.ndim(v) else one * v for v in map(plain, values)]
        return Sampler(function(*operands))(in_cells(self.problem.mesh, 1))[0, 0]

    def flux(self, flux, left, right, n=N):
        return self(lambda *states: flux.of(self.law, *states), left, right, n)


def plain(value):
    return np.asarray(value, float).tolist()


@pytest.fixture(scope="module", params=[GAS, WATER], ids=["euler", "shallow-water"])
def at(request):
    return At(request.param)


@pytest.mark.parametrize("flux", [*UPWINDING, fluxes.lax_friedrichs, fluxes.entropy_conservative])
def test_a_flux_is_consistent_and_conservative(at, flux):
    a, b = STATES[at.law.name]
    assert at.flux(flux, a, a) == pytest.approx(at(at.law.flux, a, N))
    assert at.flux(flux, a, b) == pytest.approx(-at.flux(flux, b, a, -N))


@pytest.mark.parametrize("flux", UPWINDING)
def test_supersonic_flow_takes_the_flux_from_upstream(at, flux):
    a, b = ([1, 6, 7, 50], [0.5, 4, 3, 30]) if at.law.name == "euler" else ([1, 6, 7], [0.5, 4, 3])
    assert at.flux(flux, a, b) == pytest.approx(at(at.law.flux, a, N))


@pytest.mark.parametrize("flux", [fluxes.hllc, fluxes.roe])
def test_a_contact_with_shear_is_resolved_exactly(at, flux):
    def state(density, tangential):
        v = ufl.as_vector(plain(0.2 * N + tangential * np.array([-N[1], N[0]])))
        primitive = [density, v, 1.0] if at.law.name == "euler" else [1.0, v]
        return at(lambda: at.law.conserved(list(map(ufl.as_ufl, primitive))))

    a, b = state(1.0, 0.5), state(0.3, -0.4)
    assert at.flux(flux, a, b) == pytest.approx(at(at.law.flux, a, N))


def test_the_entropy_conservative_flux_meets_tadmors_condition(at):
    law, (a, b) = at.law, STATES[at.law.name]
    variables = ufl.algorithms.expand_derivatives(ufl.diff(law.stated.entropy, law.state))

    def potential(u, n):
        entropy_flux = law.at(law.stated.entropy_flux, u)
        return ufl.dot(law.at(variables, u), law.flux(u, n)) - ufl.dot(entropy_flux, n)

    w_a, w_b = (at(lambda u: law.at(variables, u), state) for state in (a, b))
    gain = at(potential, b, N) - at(potential, a, N)
    assert (w_b - w_a) @ at.flux(fluxes.entropy_conservative, a, b) == pytest.approx(gain[0])


@pytest.mark.parametrize(
    ("formula", "f"),
    [
        ("u^2/2", lambda u: u**2 / 2),
        ("u^3 - u", lambda u: u**3 - u),
        ("u^2/(u^2 + (1 - u)^2/2)", lambda u: u**2 / (u**2 + (1 - u) ** 2 / 2)),
    ],
)
def test_godunovs_flux_is_the_extremum_between_the_states(formula, f):
    at = At({"equation": "conservation-law", "flux": [formula, 0], "initial": 1})
    for a, b in [(-0.7, 1.1), (1.1, -0.7), (0.2, 0.9), (0.5, 0.5)]:
        values = N[0] * f(np.linspace(a, b, 100_001))
        expected = values.min() if a < b else values.max()
        assert at.flux(fluxes.godunov, a, b) == pytest.approx([expected], abs=1e-6)


def test_the_derived_wave_speed_is_a_close_bound_in_any_units():
    @dgstudy.conservation_law(fields={"pressure": "scalar", "velocity": "vector"})
    def sound(p, pressure, velocity):
        return dgstudy.Law([340**2 * velocity, pressure * ufl.Identity(2)])

    at = At({"equation": sound, "initial": 1})
    assert 340 <= at(at.law.wave_speed, [1, 2, 3], N)[0] < 1.2 * 340
