"""Medians, equal-tailed intervals, and the table of limits for a paper."""

import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser
from scipy import stats

import postmarg
from postmarg import InputError, PostmargWarning
from postmarg.posterior.marginal import limits
from tests.helpers import SHAPE, assert_agrees, flagged, normals

pytestmark = pytest.mark.filterwarnings("ignore:There are no gradients:postmarg.PostmargWarning")


def normal(mean=0.0, sd=1.0, name="x"):
    return postmarg.marginals({name: mean + sd * normals(0)}, gradients={name: -normals(0) / sd})


def exact(law, score):
    x = law.rvs(SHAPE, random_state=np.random.default_rng(0))
    return postmarg.marginals({"x": x}, gradients={"x": score(x)}, bounds={"x": law.support()})


@pytest.fixture(scope="module")
def gamma():
    return exact(stats.gamma(3), lambda x: 2 / x - 1)


def test_the_median_and_the_equal_tailed_interval(gamma):
    assert_agrees(gamma["x"].median(), stats.gamma(3).median(), 2e-3)
    assert_agrees(gamma["x"].eti(0.9), stats.gamma(3).interval(0.9), 5e-3)
    row = gamma.summary(0.9, ci_kind="eti", rope=(1, 2)).loc["x"]
    assert [row["eti90_lower"], row["eti90_upper"]] == gamma["x"].eti(0.9).value.tolist()
    assert row["p_in_rope"] == pytest.approx(np.diff(stats.gamma(3).cdf([1, 2]))[0], abs=4 * row["p_in_rope_se"])
    assert 0 < row["p_in_rope_se"] < 1e-3


def test_an_interval_of_an_angle_is_an_arc_across_the_seam():
    phase = np.random.default_rng(0).vonmises(0, 30, SHAPE)
    m = postmarg.marginals(
        {"a": np.degrees(phase) % 360}, gradients={"a": -30 * np.radians(np.sin(phase))}, circular={"a": 360}
    )["a"]
    assert_agrees(m.eti(0.9), np.degrees(stats.vonmises(30).interval(0.9)) % 360, 0.01)
    assert m.to_latex(0.9).endswith(r"\pm 17$")


def test_a_rope_by_variable_leaves_the_other_rows_empty():
    x = normals(0, 2)
    result = postmarg.marginals({"b": x, "c": normals(1)}, gradients={"b": -x, "c": -normals(1)})
    table = result.summary(rope={"b": (None, 0)})
    assert table["p_in_rope"].to_numpy() == pytest.approx([0.5, 0.5, np.nan], abs=1e-3, nan_ok=True)
    assert "nan" not in repr(table)


def test_the_printed_summary_says_why_a_row_is_flagged():
    result = flagged({"a": normals(0), "b": normals(1)}, gradients={"a": -normals(0), "b": normals(1)})
    assert "b: Unreliable. The gradients do not fit" in repr(result.summary())
    assert "Unreliable" not in repr(normal().summary())


@pytest.mark.parametrize(
    ("mean", "sd", "expected"),
    [
        (67.36, 0.54, r"$67.4 \pm 1.1$"),
        (0.02237, 0.00015, r"$0.02237 \pm 0.00029$"),
        (-0.0001, 1, r"$0.0 \pm 2.0$"),
        (5, 0.0509, r"$5.00 \pm 0.10$"),
        (12345, 210, r"$12350 \pm 410$".replace("12350", "123[45]0")),
        (2.1e-9, 3e-11, r"$(2.100 \pm 0.059) \times 10^{-9}$"),
        (3e12, 4e11, r"$(3.00 \pm 0.78) \times 10^{12}$"),
        (2459000.5, 0.001, r"$2459000.5000 \pm 0.0020$"),
    ],
)
def test_a_value_is_rounded_by_its_interval(mean, sd, expected):
    found = normal(mean, sd)["x"].to_latex()
    assert found in {expected.replace("[45]", digit) for digit in "45"}


def test_a_skewed_interval_has_two_sides(gamma):
    assert gamma["x"].to_latex() == "$2.7^{+4.6}_{-2.1}$"
    assert gamma["x"].to_latex(ci_kind="hdi") == "$2.7^{+3.7}_{-2.4}$"


@pytest.mark.parametrize(
    ("law", "score", "expected"),
    [
        (stats.expon(), lambda x: 0 * x - 1, "$< 3.0$"),
        (stats.truncnorm(-np.inf, 0, 1, 0.01), lambda x: (1 - x) / 0.01**2, "$> 0.980$"),
        (stats.gamma(0.5), lambda x: -0.5 / x - 1, "$< 1.9$"),
        (stats.uniform(), np.zeros_like, "unconstrained"),
        (stats.truncnorm(-5, np.inf, 5), lambda x: 5 - x, r"$5.0 \pm 2.0$"),
    ],
)
def test_a_posterior_against_a_bound_gets_one_limit(law, score, expected):
    assert exact(law, score)["x"].to_latex() == expected


def test_no_digit_is_finer_than_the_monte_carlo_error():
    assert normal(50, 3)["x"].to_latex() == r"$50.0 \pm 5.9$"
    short = postmarg.marginals({"x": 50 + 3 * normals(0, shape=(4, 150))})["x"]
    assert (
        short.eti(0.95).stderr.max() > 0.1,
        re.fullmatch(r"\$50 \\pm [56]\$|\$50\^\{\+\d\}_\{-\d\}\$", short.to_latex()) is not None,
    ) == (True, True)


@pytest.mark.parametrize("seed", range(200))
def test_what_is_written_is_within_half_a_last_digit(seed):
    rng = np.random.default_rng(seed)
    sides = 10 ** rng.uniform(-9, 9) * rng.lognormal(size=2)
    centre, errors = sides[0] * rng.normal() * 10 ** rng.uniform(-2, 3), sides * 10 ** rng.uniform(-4, -1)
    formula = limits._two_sided(centre, errors.min() / 2, sides, errors)
    body, _, power = formula.partition(r" \times 10^")
    numbers = np.array(re.findall(r"-?[\d.]+", body), dtype=float) * 10.0 ** int(power.strip("{}") or 0)
    assert numbers[0] == pytest.approx(centre, abs=0.55 * sides.min())
    assert np.abs(numbers[1:]) == pytest.approx(sides[::-1][: len(numbers) - 1], rel=0.5)
    assert seed % 20 or MathTextParser("path").parse(f"${formula}$").width > 0


def test_runs_side_by_side_with_a_flag_and_a_gap():
    other = flagged({"x": normals(1), "y": normals(2)}, gradients={"x": -normals(1), "y": normals(2)})
    with pytest.warns(PostmargWarning, match="marks some limits"):
        latex, markdown = (
            write({"50% cut": normal(), r"$\Lambda$CDM": other}) for write in (postmarg.to_latex, postmarg.to_markdown)
        )
    lines = latex.splitlines()
    assert lines[2] == r"Parameter (95\% limits) & 50\% cut & $\Lambda$CDM \\"
    assert lines[4] == r"x & $0.0 \pm 2.0$ & $0.0 \pm 2.0$ \\"
    assert re.fullmatch(r"y &  & \$.*\$\\,\$\^\\dagger\$ \\\\", lines[5])
    assert lines[-1].startswith("% y: The gradients do not fit")
    assert "† y: The gradients do not fit" in markdown
    assert {line.count("|") for line in markdown.splitlines()[:4]} == {4}


def test_several_probabilities_and_chosen_rows():
    x = normals(0, 2)
    table = postmarg.pairs({"x": x}, gradients={"x": -x}).to_markdown(
        [0.68, 0.95], var_names="x[1]", labels={"x[1]": "$|b|$"}
    )
    assert table.splitlines()[::2] == [
        "| Parameter | 68% limits | 95% limits |",
        r"| $\vert b\vert$ | $0.00 \pm 0.99$ | $0.0 \pm 2.0$ |",
    ]


@pytest.mark.parametrize(
    ("name", "title", "latex", "markdown"),
    [
        ("om", r"\Omega_{\rm m}", r"$\Omega_{\rm m}$", r"$\Omega_{\rm m}$"),
        ("m_1", r"$m_1$ [$M_\odot$] & 5%", r"$m_1$ [$M_\odot$] \& 5\%", r"$m_1$ [$M_\odot$] &amp; 5%"),
        ("a_b", r"\input{secrets}", r"a\_b", r"a\_b"),
        ("a", "x_{", "a", "a"),
        (r"\end{x}$#", "", r"\textbackslash{}end\{x\}\$\#", r"\\end{x}\$#"),
        ("1|g[<b>](x)\n", "", r"1\textbar{}g[\textless{}b\textgreater{}](x)", r"1\|g[&lt;b&gt;]\(x)"),
        ("[σ]", "", r"{}[\ensuremath{\sigma}]", "[σ]"),
    ],
)
def test_names_stay_text_and_a_runs_own_latex_is_used(name, title, latex, markdown):
    result = normal(name=name)
    result = replace(result, marginals={name: replace(result[name], title=title)})
    assert result.to_latex().splitlines()[4] == rf"{latex} & $0.0 \pm 2.0$ \\"
    assert result.to_markdown().splitlines()[2] == rf"| {markdown} | $0.0 \pm 2.0$ |"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result["x"].eti([0.5, 0.9]), "one number"),
        (lambda result: result.to_latex(95), "Write 95% as 0.95"),
        (lambda result: result.to_latex(ci_kind="hpd"), "ci_kind must be"),
        (lambda result: result.to_latex(labels={"y": "y"}), "no marginal 'y'"),
        (lambda result: result.to_latex(var_names=[]), "would be empty"),
        (lambda result: postmarg.to_latex({"a": 1}), "takes a result"),
        (lambda result: result.summary(ref_val=(-1, 1)), "use rope="),
        (lambda result: result.summary(rope=0.1), "rope must be"),
        (lambda result: result.summary(rope=(1, 0)), "Swap them"),
        (lambda result: result.summary(rope={"y": (0, 1)}), "no marginal 'y'"),
        (lambda result: result.plot(ref_val=(-1, 1)), "one number"),
    ],
)
def test_bad_requests(gamma, call, message):
    with pytest.raises(InputError, match=message):
        call(gamma)


def test_a_small_spike_at_a_bound_leaves_a_detection_its_two_sides():
    x = np.where(normals(1) > 1.3, 0.1 * np.abs(normals(0)), 5 + 0.5 * normals(0))
    assert re.match(r"\$4\.9", postmarg.marginals({"x": x}, bounds={"x": (0, None)})["x"].limit(0.68).text)


def test_the_two_sides_end_at_the_same_digit():
    assert limits._two_sided(0.306, 1e-3, np.array([0.2, 0.025]), np.array([4e-3, 4e-4])) == "0.31^{+0.03}_{-0.20}"
    assert limits._two_sided(0.0, 0.03, np.array([12.7, 12.7]), np.array([1.2, 1.2])) == r"0 \pm 13"


def test_a_table_carries_its_runs_cautions():
    runs = {"plain": normal(), "nested": replace(normal(), cautions=("The prior was taken\nto be flat.",))}
    assert postmarg.to_latex(runs).endswith("\\end{tabular}\n% Caution, nested: The prior was taken to be flat.\n")
    assert runs["nested"].to_markdown().endswith("\n\nCaution: The prior was taken to be flat.\n")
    assert "Caution" not in runs["plain"].to_latex()
