import codecs
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies import LINE, study

from dgstudy import Study, StudyError

CLEAN = """# A study
[problem]
equation = "elliptic"
exact = "sin(pi*x)*y^2 - 2*nu"

[problem.boundary]
xmax = "neumann"

[mesh]
cell = "triangle"

[sweep]
method = ["cg", "ip"]
n = [4, 8]
degree = 2
sigma = [20.5, "auto"]
epsilon = -1

[parameters]
nu = 0.5
"""


def read(tmp_path, content, name="study.toml"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Study.from_file(path)


def content_of(study):
    return [(case.axes, key) for case, key in study._plan.keys.items()]


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("A study", "Müller's étude").encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.upper().replace("NU =", "nu ="),
        CLEAN.replace("[4, 8]", '["8", " 4 ", 4.0]')
        .replace("20.5", '"20.5"')
        .replace("= 2", '= "2"'),
        CLEAN.replace("sin(pi*x)*y^2 - 2*nu", "sin(π×x)·y² − 2×ν"),
        CLEAN.replace("= -1", "= −1").replace('"triangle"', "“triangle”"),
        CLEAN.replace("sigma =", "σ ="),
    ],
    ids=range(11),
)
def test_a_file_means_the_same_however_it_was_saved(saved, tmp_path):
    assert content_of(read(tmp_path, saved, "étude 1.toml")) == content_of(read(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("degree", "degre", 'sweep.degre is not a known key. Did you mean "degree"?'),
        ("[mesh]", "[meshes]", 'meshes is not a known key. Did you mean "mesh"?'),
        ("2*nu", "2*mu", 'problem.exact: the formula "sin(pi*x)*y^2 - 2*mu" uses the unknown name'),
        ("y^2", "z^2", 'unknown name "z". The mesh has fewer dimensions'),
        ("# A study", "```toml", "Remove the lines with ```"),
        ("y^2", "|y|", "Write |x| as abs(x)"),
        ("y^2", "\\sin(y)", "without LaTeX"),
        ("[4, 8]", "(4, 8)", "square brackets"),
        ("sigma", "penalty", 'Did you mean "sigma"?'),
        ("degree", "diffusion", "Move it to [parameters]"),
        ("exact =", "reaction = [1, 2]\nexact =", "give the list a name in [parameters]"),
        ("[parameters]", "[measure]\npoints.a = [1, 2]\n[parameters]", "is outside the mesh"),
        ("cell =", "n = 4\ncell =", "Move it to [sweep]"),
        ("nu = 0.5", 'nu = 1\nk = "2*nu"', "cannot use other parameters"),
        ("nu = 0.5", "nu = 1\na_u = 1\n[measure]\npoints.a = [0, 0]", "overwrite the column a_u"),
        (
            "exact =",
            "diffusion = [[1, 0, 0], [0, 1, 0]]\nexact =",
            "diffusion must be one formula or a 2 × 2",
        ),
        ("exact =", "advection = 1\nexact =", "problem.advection must be a list of 2"),
        ("xmax", "right", "problem.boundary.right is not a boundary of the mesh"),
        ("xmax", "zmax", "Choose from: xmin, xmax, ymin, ymax, default"),
        ('"neumann"', '"traction"', "Choose from: dirichlet, neumann, robin"),
        ('"neumann"', "{ neumann = 1, alpha = 2 }", "must hold one condition"),
        ("degree = 2", "degree = 0", "sweep.degree: cg needs degree 1 or more, not 0"),
        ("degree = 2", "degree = 1.5", "must be a whole number"),
        ("degree = 2", "degree = true", "sweep.degree must be a number"),
        ("degree = 2", "degree = 21", "past the limit of 20"),
        ("degree = 2", "degree = 2\nDegree = 3", "given twice"),
        ('"cg"', '"mini"', "does not exist for elliptic. Choose from: cg, ip, sipg"),
        ("[4, 8]", "[]", "sweep.n is an empty list"),
        ("[4, 8]", "0", "sweep.n must be at least 1"),
        ("n = [4, 8]", "refine = 1", "is for mesh files"),
        ("20.5", "-1", "sweep.sigma must be finite and at least 0"),
        ("20.5", '"p - 3"', "at least 0"),
        ("20.5", "nan", "must be finite"),
        ("20.5", '"20,5"', "decimals with a point"),
        ("20.5", '{ from = 0, to = 9, count = 3, scale = "log" }', "cannot reach or cross 0"),
        ("20.5", "{ from = 1, to = 9, count = 50000 }", "cases are past the limit of 100,000"),
        ("nu = 0.5", "nu = 0,5", "Write decimals with a point"),
        ("nu = 0.5", "nu = 1\nepsilon = 1", 'parameters.epsilon: "epsilon" already has a meaning'),
        ("nu = 0.5", "nu = 1\nX = 1", "Rename it"),
        ("nu = 0.5", "nu = 1\ndiffusion = 2", 'Write diffusion = "diffusion"'),
        ("nu = 0.5", 'nu = 1\n"=A1" = 2', "a name is a letter"),
        ("cell =", "box = [[0, 1]]\ncell =", "mesh.box has 1 ranges"),
        ("cell =", "box = [[0, 1], [1, 1]]\ncell =", "low < high"),
        ("cell =", "grading = 2\ncell =", "needs a side or corner"),
        ('cell = "triangle"', 'file = "a.msh"', "Use refine"),
        ("epsilon = -1", "steps = 4", "sweep.steps needs problem.final_time"),
        ("[parameters]", '[measure]\nconstants = ["korn"]\n[parameters]', "korn has no meaning"),
        ("[parameters]", "[measure]\npoints = { a = [1] }\n[parameters]", "needs 2 coordinates"),
        (
            "[parameters]",
            '[measure]\npoints = { "=a" = [1, 1] }\n[parameters]',
            "cannot start a column",
        ),
        (
            "[parameters]",
            '[solver]\noptions = { pc_type = "python" }\n[parameters]',
            "could load code",
        ),
        (
            "[parameters]",
            '[solver]\noptions = { ksp_view = "ascii:a" }\n[parameters]',
            "write files",
        ),
        ('exact = "sin(pi*x)*y^2 - 2*nu"', "", "problem.exact is missing"),
        ("# A study", "#" * 1_000_001, "larger than the limit"),
        ("# A study", "a = " + "[" * 50_000, "nested too deeply"),
    ],
    ids=lambda text: text[:24],
)
def test_bad_input_names_the_file_the_key_and_the_cure(old, new, message, tmp_path):
    with pytest.raises(StudyError) as error:
        read(tmp_path, CLEAN.replace(old, new, 1))
    assert str(error.value).startswith(f"{tmp_path / 'study.toml'}: ")
    assert message in str(error.value)


def test_an_unknown_encoding_in_a_formula_is_not_guessed(tmp_path):
    with pytest.raises(StudyError, match=r"line 4 .* UTF-8"):
        read(tmp_path, CLEAN.replace("^2", "²").encode("cp1252"))


def test_cg_ignores_the_penalty_and_named_methods_fix_epsilon():
    cases = study(
        {"exact": "x"}, method=["cg", "nipg", "ip"], n=2, sigma=[5, 9], epsilon=[-1, 0]
    )._plan.cases
    assert [(c.axes["method"], c.axes.get("sigma"), c.axes.get("epsilon")) for c in cases] == [
        ("cg", None, None),
        *[("nipg", sigma, 1) for sigma in (5, 9)],
        *[("ip", sigma, epsilon) for sigma in (5, 9) for epsilon in (-1, 0)],
    ]


def test_a_range_gives_the_numbers_that_a_list_would():
    cases = study(
        {"exact": "x"},
        method="cg",
        n={"from": 4, "to": 32, "count": 4, "scale": "log"},
        degree={"from": 1, "to": 2},
    )._plan.cases
    assert [(c.axes["n"], c.degree) for c in cases] == [
        (n, p) for n in (4, 8, 16, 32) for p in (1, 2)
    ]


def some(*values):
    return st.lists(st.sampled_from(values), min_size=1, max_size=4)


@given(
    method=some("cg", "CG", "ip", "sipg", "nipg"),
    n=some(2, "2", 2.0, 4, 8),
    degree=some(1, "1", 2),
    sigma=some(6, 6.0, "6", "2*3", "auto", "AUTO", "3*p", "3 * p"),
    epsilon=some(-1, "−1", 0, -0.0, 0.5),
)
@settings(max_examples=80)
def test_expansion_yields_no_case_twice_and_survives_storing(**sweep):
    plan = study({"exact": "x"}, **sweep)._plan
    assert len({tuple(case.axes.items()) for case in plan.cases}) == len(plan.cases)
    assert len(set(plan.keys.values())) == len(plan.cases)
    again = Study(**json.loads(json.dumps(plan.resolved)))._plan
    assert list(again.keys.values()) == list(plan.keys.values())


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(StudyError, match=r"none\.toml: cannot be read"):
        Study.from_file(tmp_path / "none.toml")
    with pytest.raises(StudyError, match=r"mesh\.file: .*a\.msh"):
        read(
            tmp_path,
            LINE.replace('cell = "interval"', 'file = "a.msh"').replace("n = [", "refine = ["),
        )


@pytest.mark.parametrize("part", ["a", '"a"', "'a'", ' "a.\\"#" ', "“a”"])
@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "[[{}]]", "b = ['''#''', {{ {} = 1 }}]"])
def test_a_key_of_very_many_parts_is_refused_before_it_is_parsed(tmp_path, part, form):
    with pytest.raises(StudyError, match="line 21 has a key with more dotted parts than the limit"):
        read(tmp_path, CLEAN + form.format(".".join([part] * 90_000)))


def test_dots_in_comments_and_strings_are_not_parts_of_a_key(tmp_path):
    dots = ".".join("a" * 99)
    for value in (
        f'"{dots}" # {dots}',
        f"'{dots}'",
        f'"""\n"{dots}"\n{dots}"""',
        f"'''\n{dots}'''",
    ):
        with pytest.raises(StudyError, match=r"mesh\.cell: .* is not known"):
            read(tmp_path, CLEAN.replace('"triangle"', value))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a = " + "{ b.c.d.e.f.g.h.i = " * 200 + "1" + " }" * 200, "nested too deeply"),
        ("a = " + "[" * 100_000, "nested too deeply"),
        ("a = 0x" + "f" * 100_000, "too large"),
        ("α" * 400_000, "not valid TOML"),
        ("\r" * 900_000 + "a", "not valid TOML"),
        ('a = "' + '"' * 900_000, "not valid TOML"),
        ('a = "\\ufffd"', "unknown encoding"),
    ],
    ids=range(7),
)
def test_text_that_is_costly_to_parse_is_refused(tmp_path, line, message):
    with pytest.raises(StudyError, match=message) as error:
        read(tmp_path, CLEAN + line)
    assert len(str(error.value)) < 1000
