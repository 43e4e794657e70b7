import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import postmarg
from postmarg.cli import main
from tests.helpers import assert_agrees, normals

MODEL = """
import pymc as pm

with pm.Model() as model:
    pm.Normal("mu")
    pm.HalfNormal("tau")

def gradient(draw):
    return {name: -value for name, value in draw.items()}

def ratio(draw):
    return draw["mu"] / draw["tau"]

DERIVED = {"twice": lambda draw: 2 * draw["mu"]}

if __name__ == "__main__":
    raise SystemExit("this block must not run")
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"mu": normals(0).ravel(), "tau": abs(normals(1)).ravel()}).to_csv("draws.csv", index=False)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "broken.py").write_text("1 / 0")

    def invoke(line):
        done = CliRunner().invoke(main, line.split())
        assert "No module named" not in done.stderr, done.stderr  # in full, so that a missing extra is a skip
        return done

    return invoke


@pytest.mark.parametrize("source", ["--model model.py:model", "--gradient model.py:gradient --bounds tau=0:"])
def test_density(run, source, tmp_path):
    done = run(f"density draws.csv {source} --var tau --var mu+tau --plot figure.png --output result.nc --strict")
    assert (done.exit_code, done.stderr) == (0, "")
    assert "stein" in done.stdout
    assert (tmp_path / "figure.png").stat().st_size > 5000
    assert_agrees(postmarg.load("result.nc")["tau"].pdf([0, 1]), stats.halfnorm.pdf([0, 1]), 1e-3)


def test_derived_quantities(run):
    options = "--derived model.py:ratio --derived again=model.py:ratio --derived model.py:DERIVED --no-log -p a.png"
    done = run(f"density draws.csv --model model.py:model --var mu {options} -o result.nc")
    assert (done.exit_code, done.stderr) == (0, "")
    result = postmarg.load("result.nc")
    assert list(result) == ["mu", "ratio", "again", "twice"]
    assert_agrees(result["ratio"].pdf([0, 2]), stats.cauchy.pdf([0, 2]), 0.02)
    assert "not a function" in run("density draws.csv --derived model.py:pm").stderr
    assert "twice" in run("density draws.csv --derived model.py:ratio --derived ratio=model.py:ratio").stderr
    assert "Leave out 'x='" in run("density draws.csv --derived x=model.py:DERIVED").stderr


def test_an_unreliable_result_warns_and_fails_only_when_strict(run):
    line = "density draws.csv --gradient model.py:gradient"
    assert (run(line).exit_code, run(f"{line} --strict").exit_code) == (0, 3)
    assert run(line).stderr.startswith("Warning: Unreliable: tau.")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("missing.nc", "does not exist"),
        ("draws.csv --var MU", "Did you mean 'mu'"),
        ("draws.csv --model broken.py:model", "ZeroDivisionError"),
        ("draws.csv --model model.py:modl", "Did you mean 'model'"),
        ("draws.csv --output draws.csv", "also an input"),
        ("draws.csv --output result.txt", ".nc, .csv or .json"),
        ("draws.csv --plot nowhere/figure.png", "folder does not exist"),
    ],
)
def test_bad_input_is_one_line_and_code_1(run, line, message):
    done = run(f"density {line}")
    assert (done.exit_code, done.stderr.count("\n")) == (1, 1)
    assert message in done.stderr


def test_bad_usage_is_code_2(run):
    assert [run(f"density {line}").exit_code for line in ("", "draws.csv --bounds tau", "draws.csv -m model.py")] == [
        2
    ] * 3
    unknown = run("density draws.csv --method spline")
    assert unknown.exit_code == 2
    assert "'sensitivity'" in unknown.output


def test_bayes_factor(run, tmp_path):
    line = "bayes-factor draws.csv --gradient model.py:gradient -b tau=0: --var mu"
    point, interval = run(f"{line} --prior norm(0,2) --plot bf.png"), run(f"{line} --ref-val=:0 --prior 0.2")
    values = [float(done.stdout.split("BF01 = ")[1].split()[0]) for done in (point, interval)]
    assert values == pytest.approx([2, 4], rel=1e-3)
    assert (tmp_path / "bf.png").exists()
    assert run(f"{line} --prior __import__(os)").exit_code == 2


def test_an_angle_with_its_period(run):
    degrees = 20 * normals(0).ravel()
    pd.DataFrame({"phase": degrees % 360, "grad_phase": -degrees / 400}).to_csv("angle.csv", index=False)
    assert run("density angle.csv --circular phase=360 -o angle.nc").exit_code == 0
    assert_agrees(postmarg.load("angle.nc")["phase"].pdf([350, 10]), stats.norm.pdf([-10, 10], 0, 20), 1e-3)
    assert "more than its period" in run("density angle.csv --circular phase").output


@pytest.mark.parametrize("option", ["--plot figure.xyz", "--output folder.nc"])
def test_an_output_that_cannot_be_written_is_refused_before_the_work(run, option, tmp_path):
    (tmp_path / "folder.nc").mkdir()
    assert "Cannot" in run(f"density missing.csv {option}").output


def test_pairs(run, tmp_path):
    done = run(
        "pairs draws.csv --model model.py:model -p corner.png --kde --level 0.9 --ref-val mu=0 -o joint.nc --strict"
    )
    assert (done.exit_code, done.stderr, "stein" in done.stdout) == (0, "", True)
    assert (tmp_path / "corner.png").stat().st_size > 5000
    assert_agrees(postmarg.load("joint.nc")["mu", "tau"].pdf(0, 1), stats.norm.pdf(0) * stats.halfnorm.pdf(1), 2e-3)
    assert "not like tau=1" in run("pairs draws.csv --ref-val mu").stderr


def test_tables_and_the_options_of_a_corner_plot(run, tmp_path):
    source = "draws.csv --gradient model.py:gradient --bounds tau=0:"
    done = run(rf"density {source} --ci-kind eti --prob 0.9 --rope=-1:1 --table limits.tex --label mu=$\mu$")
    assert (done.exit_code, "eti90_lower" in done.stdout, "p_in_rope" in done.stdout) == (0, True, True)
    assert (tmp_path / "limits.tex").read_text().splitlines()[4:6] == [r"$\mu$ & $0.0 \pm 1.6$ \\", r"tau & $< 1.6$ \\"]
    done = run(
        f"pairs {source} --plot corner.svg --titles --log tau --limits mu=-2: --table limits.md --output joint.nc"
    )
    assert (done.exit_code, (tmp_path / "limits.md").read_text().splitlines()[3]) == (0, "| tau | $< 2.0$ |")
    for option, message in (("--table limits.csv", ".tex or .md"), ("--rope 1", "--rope"), ("--label mu", "--label")):
        assert message in run(f"density {source} {option}").stderr


def test_compare_takes_runs_and_results_that_share_only_some_variables(run, tmp_path):
    pd.DataFrame({"mu": 5 + normals(2).ravel(), "k": normals(3).ravel()}).to_csv("other.csv", index=False)
    assert run("pairs draws.csv --gradient model.py:gradient --bounds tau=0: --output saved.nc").exit_code == 0
    done = run("compare saved.nc new=other.csv -v k -v mu -v tau --bounds tau=0: --plot corner.png --table both.tex")
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in done.stdout.splitlines()]
    assert (rows[0], rows[3], rows[4]) == (
        ["Parameter (95% limits)", "saved", "new"],
        ["mu", r"$0.0 \pm 2.0$", r"$5.0 \pm 2.0$"],
        ["tau", "$< 2.0$", ""],
    )
    assert ("Warning: new: There are no gradients" in done.stderr, (tmp_path / "corner.png").exists()) == (True, True)
    assert "no marginal 'nu'" in run("compare saved.nc other.csv -v mu -v nu").stderr
    assert "saved is a saved result, so these do not apply to it: --bounds" in done.stderr
    assert run("density draws.csv --output plain.nc").exit_code == 0
    assert "plain.nc holds no pairs" in run("compare plain.nc other.csv --plot corner.png").stderr
    assert "plain (68%) | plain (95%)" in run("compare plain.nc other.csv --prob 0.68 --prob 0.95").stdout
    assert "both named" in run("compare other.csv other.csv").stderr
