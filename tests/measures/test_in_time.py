"""Norms in time and histories, against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
import studies

import dgstudy
from dgstudy import Results, StudyError

# Its shape lies in the space, so that all of the error is the scheme's.
PARABOLA = {"exact": "sin(3*t)*(1 + x^2)", "final_time": 1}
LINE = {"method": "sipg", "n": 3, "degree": 2, "sigma": 30}


def on_a_line(problem, measure, parameters=None, **sweep):
    return studies.study(problem, "interval", parameters, measure, **LINE | sweep)


def test_norms_in_time_of_eulers_error_for_pure_decay_are_those_of_the_closed_form():
    problem = {"exact": "exp(-4*t)", "reaction": 4, "final_time": 1}
    problem["boundary"] = {"default": "neumann"}
    measure = {
        "norms": ["u_L2_max", "u_L2_L2", "u_Linf_max"],
        "history": ["u_L2", "mass", "energy"],
    }
    results = on_a_line(problem, measure, scheme="euler", steps=10).run(progress=False)
    t, computed = np.linspace(0, 1, 11), 1.4 ** -np.arange(11.0)
    errors, (row,) = computed - np.exp(-4 * t), results.to_pandas().itertuples()
    assert row.error_u_L2_max == pytest.approx(errors.max())
    assert row.error_u_Linf_max == pytest.approx(errors.max())
    assert row.error_u_L2_L2 == pytest.approx(math.sqrt(np.trapezoid(errors**2, t)))
    recorded = results.history()[["step", "t", "u_L2", "mass", "energy"]]
    expected = np.column_stack([range(11), t, errors, computed, computed**2 / 2])
    np.testing.assert_allclose(recorded, expected, atol=1e-12)


def test_the_l2_norm_in_time_falls_at_the_order_of_a_scheme_of_order_five():
    problem = {"exact": "sin(3*t)", "reaction": 1, "final_time": 1}
    problem["boundary"] = {"default": "neumann"}
    measure = {"norms": ["u_L2_L2", "u_H1_max"]}
    study = on_a_line(problem, measure, scheme="radau5", steps=[8, 16, 32])
    last = study.run(progress=False).to_pandas().iloc[-1]
    assert last.rate_u_L2_L2 == pytest.approx(5, abs=0.1)
    assert (last.expected_u_L2_L2, last.verdict_u_L2_L2) == (5, "ok")
    assert last.verdict_u_H1_max == "round-off"


def test_a_pressure_has_no_value_at_the_start_and_its_mean_follows_the_exact_one():
    problem = {"equation": "stokes", "exact": ["(1 + t)*y^2", "(1 + t)*x^2"], "final_time": 1}
    problem["exact_pressure"] = "(2 - t)*(5 + x)"
    measure = {"norms": ["pressure_L2_max", "pressure_L2_L2"], "history": ["pressure_L2", "mass"]}
    sweep = {"method": "taylor-hood", "n": 2, "degree": 2, "scheme": "euler", "steps": 3}
    results = studies.run(problem, measure=measure, **sweep)
    assert results.to_pandas().filter(like="error_pressure_L2_").max(axis=None) < 1e-10
    history = results.history()
    assert history.pressure_L2.isna().tolist() == [True, False, False, False]
    np.testing.assert_allclose(history.mass_ux, (1 + history.t) / 3)


def test_points_fluxes_functionals_and_the_estimator_have_histories():
    @dgstudy.measure(kind="functional")
    def moment(s, u):
        return s.problem.x[0] * u * s.dx

    problem = {"exact": "(1 + t^2)*(1 + x^2)", "final_time": 1}
    names = ["tip_u", "error_tip_u", "xmax_flux", moment, "estimator"]
    measure = {"points": {"tip": [0.5]}, "fluxes": ["xmax"], "history": names}
    sweep = {"method": "cg", "n": 3, "degree": 2, "scheme": "crank-nicolson", "steps": 4}
    history = studies.run(problem, "interval", measure=measure, **sweep).history()
    for name, factor in {"tip_u": 1.25, "xmax_flux": 2, "u_moment": 0.75}.items():
        np.testing.assert_allclose(history[name].abs(), factor * (1 + history.t**2), err_msg=name)
    assert history[["error_tip_u", "estimator"]].max(axis=None) < 1e-9


def test_a_users_norm_takes_the_endings_and_a_users_parameter_keeps_its_column():
    @dgstudy.measure()
    def double(s, e):
        return 4 * e**2 * s.dx

    problem = PARABOLA | {"equation": "elliptic", "diffusion": "mass"}
    measure = {"norms": ["u_double_max", "u_L2_max"], "history": ["mass"]}
    sweep = LINE | {"steps": 4}
    study = dgstudy.Study(
        problem, {"cell": "interval"}, sweep, {"mass": [2]}, measure, methods=[double]
    )
    results = study.run(progress=False)
    table, history = results.to_pandas(), results.history()
    np.testing.assert_allclose(table.error_u_double_max, 2 * table.error_u_L2_max)
    assert set(history.mass) == {2}
    np.testing.assert_allclose(history.history_mass, 4 / 3 * np.sin(3 * history.t), atol=0.03)


@pytest.mark.parametrize(("method", "shift"), [("sipg", 0), ("sipg", 3), ("cg", 3)])
def test_the_energy_of_a_wave_is_the_exact_one_whatever_its_boundary_values(method, shift):
    problem = {"exact": f"{shift} + (1 + t^2)*x*(1 - x)", "time_derivative": 2, "final_time": 1}
    sweep = {"method": method, "n": 3, "degree": 2, "scheme": "newmark", "steps": 4}
    history = studies.run(problem, "interval", measure={"history": "energy"}, **sweep).history()
    np.testing.assert_allclose(history.energy, history.t**2 / 15 + (1 + history.t**2) ** 2 / 6)


def test_the_energy_of_a_nonlinear_wave_holds_its_potential():
    problem = {"exact": "(1 + t)*x*(1 - x)", "time_derivative": 2, "reaction": "u^2"}
    sweep = {"method": "cg", "n": 3, "degree": 2, "scheme": "newmark", "steps": 2}
    problem["final_time"] = 1
    history = studies.run(problem, "interval", measure={"history": "energy"}, **sweep).history()
    size = 1 + history.t
    np.testing.assert_allclose(history.energy, 1 / 60 + size**2 / 6 + size**4 / 2520)


def test_histories_are_stored_resumed_and_plotted(tmp_path):
    measure = {"history": ["u_L2", "mass"]}
    on_a_line(PARABOLA, measure, steps=4).run(tmp_path, report=False, progress=False)
    (first,) = (tmp_path / "histories").glob("*.csv")
    written = first.stat().st_mtime_ns
    study = on_a_line(PARABOLA, measure, steps=[4, 8])
    study.run(tmp_path, progress=False)
    assert first.stat().st_mtime_ns == written
    in_memory = study.run(progress=False).history()
    pd.testing.assert_frame_equal(Results.load(tmp_path).history(), in_memory)
    assert (tmp_path / "figures" / "histories.png").exists()
    on_a_line(PARABOLA, {}, steps=4).run(tmp_path, fresh=True, report=False, progress=False)
    assert not (tmp_path / "histories").exists()


@pytest.mark.parametrize(
    ("paraview", "times"), [(True, [0, 0.2, 0.4, 0.6, 0.8, 1]), ({"every": 2}, [0, 0.4, 0.8, 1])]
)
def test_paraview_gets_a_frame_for_every_so_many_steps_and_the_last(paraview, times, tmp_path):
    from xml.etree import ElementTree

    problem = {"exact": "(1 + t)*(1 + x^2)", "final_time": 1}
    results = on_a_line(problem, {"paraview": paraview}, steps=5).run(tmp_path, report=False)
    path = tmp_path / results.to_pandas().paraview[0]
    frames = list(ElementTree.parse(path).iter("DataSet"))
    assert [float(frame.get("timestep")) for frame in frames] == pytest.approx(times)
    for t, frame in zip(times, frames, strict=True):
        piece = ElementTree.parse(path.parent / frame.get("file")).find(".//Piece").get("Source")
        u = ElementTree.parse(path.parent / piece).find(".//DataArray[@Name='u']").text
        assert max(map(float, u.split())) == pytest.approx(2 * (1 + t))


@pytest.mark.parametrize(
    ("problem", "measure", "message"),
    [
        ({"exact": "x"}, {"norms": ["u_L2_max"]}, "Give problem.final_time"),
        ({"exact": "x"}, {"history": ["mass"]}, "Give problem.final_time"),
        ({"source": 1, "final_time": 1}, {"history": ["u_L2"]}, "Give problem.exact"),
        (PARABOLA, {"norms": ["u_L2_max"], "errors": False}, "leave measure.errors on"),
        (PARABOLA, {"norms": ["u_L2_mx"]}, 'Did you mean "u_L2_max"'),
        (PARABOLA, {"history": ["mas"]}, 'Did you mean "mass"'),
        (PARABOLA, {"paraview": {"every": 0}}, "measure.paraview.every"),
    ],
)
def test_what_cannot_be_measured_in_time_is_refused_with_its_cure(problem, measure, message):
    with pytest.raises(StudyError, match=message):
        on_a_line(problem, measure, **{"steps": 4} if "final_time" in problem else {})
