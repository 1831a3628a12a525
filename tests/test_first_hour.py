"""What a newcomer tries first works, or says what to write."""

import numpy as np
import pytest
from studies import LINE, run, study

from dgstudy import Results, Study, StudyError

PROBLEM = {"exact": "(1 - x)*exp(-x^2)"}
SWEEP = {"method": "sipg", "n": [4, 8, 16], "degree": 1, "sigma": 20}


@pytest.fixture(scope="module")
def results():
    return run(PROBLEM, "interval", **SWEEP)


def test_the_constants_need_no_import_of_their_own(python):
    python("-c", "import dgstudy; assert callable(dgstudy.constants.coercivity)")


@pytest.mark.parametrize(
    ("name", "more"),
    [("poisson", ""), ("Heat", " with a final_time"), ("wave equation", ".*time_derivative = 2")],
)
def test_the_usual_name_of_an_equation_leads_to_elliptic(name, more):
    with pytest.raises(StudyError, match=f'Write equation = "elliptic"{more}'):
        study({"equation": name}, "interval", **SWEEP)


@pytest.mark.parametrize(("value", "written"), [(1, "1"), (0.5, "0.5"), ("x^2", '"x^2"')])
def test_a_bare_boundary_value_is_told_its_condition(value, written, tmp_path):
    cure = f"xmax = {{ dirichlet = {written} }}"
    for problem in ({"boundary": {"xmax": value}}, {"xmax": value}):
        with pytest.raises(StudyError) as refusal:
            study(problem, "interval", **SWEEP)
        assert cure in str(refusal.value)
    (tmp_path / "cured.toml").write_text(f"{LINE}[problem.boundary]\n{cure}")
    Study.from_file(tmp_path / "cured.toml")


def test_a_misspelt_condition_is_not_taken_for_a_value():
    with pytest.raises(StudyError, match='Did you mean "neumann"'):
        study({"boundary": {"xmax": "neuman"}}, "interval", **SWEEP)


def test_the_summary_says_what_a_series_is_and_how_many_there_are(results):
    assert "the cases that differ only in n" in repr(results)
    assert "ok in 1 of 1 series: the error falls at the rate that theory" in repr(results)


def test_only_series_that_measure_a_value_are_in_its_table():
    text = repr(run(PROBLEM, "interval", **SWEEP | {"sigma": [20, "2*sigma_min"]}))
    table = text[text.index("Measured values") : text.index("Findings")]
    assert "sigma=2*sigma_min" in table and "sigma=20" not in table


def test_a_form_that_is_not_coercive_is_called_so_once_and_not_bounded():
    measure = {"constants": ["coercivity"]}
    unstable = run(PROBLEM, "interval", measure=measure, **SWEEP | {"sigma": 0.3})
    text, last = " ".join(repr(unstable).split()), unstable.to_pandas().iloc[-1]
    assert last.coercivity < 0 and last.trend_coercivity == "negative"
    assert text.count("not coercive") == last.note.count("not coercive") == 1
    assert "bounded" not in text


def test_a_plot_shows_the_errors_of_the_table(results):
    rows = results.to_pandas()
    assert len(results.plot().axes) == 3 and results.plot()._repr_png_().startswith(b"\x89PNG")
    [axes] = results.plot("u_H1").axes
    assert np.allclose(10 ** axes.lines[0].get_ydata(), rows.error_u_H1[::-1])
    with pytest.raises(StudyError, match='Did you mean "u_L2"'):
        results.plot("u_l2")


def test_saved_results_open_are_continued_and_replace_no_others(results, tmp_path):
    assert results.save(tmp_path).read_text().count("<img") > 0
    results.save(tmp_path)
    assert Results.load(tmp_path).to_pandas().equals(results.to_pandas())
    more = study(PROBLEM, "interval", **SWEEP | {"n": [4, 8, 16, 32]}).run(tmp_path, report=False)
    assert list(more.to_pandas().seconds[:3]) == list(results.to_pandas().seconds)
    with pytest.raises(StudyError, match="holds other results"):
        results.save(tmp_path)
    more.save(tmp_path / "copy")
    assert len(list(tmp_path.glob("copy/pictures/*.npz"))) == 1
    assert len(Results.load(results.save(tmp_path, fresh=True).parent)) == 3


def test_a_solution_prints_its_case_and_plots_its_values():
    solution = study(PROBLEM, "interval", **SWEEP).solve(n=16)
    head, size, errors = repr(solution).splitlines()
    assert "sipg, n=16" in head and "32 unknowns" in size and "error_u_L2" in errors
    x, u = solution.plot().axes[0].lines[-1].get_data()
    assert np.nanmax(abs(u - (1 - x) * np.exp(-(x**2)))) < 2e-3
