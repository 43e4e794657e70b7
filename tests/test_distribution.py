"""What a user gets: the built wheel, the examples and the code in the docs."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
STAN_GUIDE = ROOT / "docs" / "stan.md"  # it needs CmdStan, so tests/cmdstan runs it


def python(*arguments, cwd, path=ROOT, may_warn=False):
    options = {"cwd": cwd, "env": os.environ | {"PYTHONPATH": str(path)}, "capture_output": True, "text": True}
    done = subprocess.run([sys.executable, *arguments], check=False, **options)
    assert done.returncode == 0, done.stderr
    assert may_warn or "PostmargWarning" not in done.stderr, done.stderr
    return done.stdout


def test_the_demo_runs_from_the_wheel_without_pymc(tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    site = tmp_path / "site"
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    (site / "pymc.py").write_text("raise ImportError")
    assert (site / "postmarg" / "py.typed").exists()
    assert str(site) in python("-c", "import postmarg; print(postmarg.__file__)", cwd=tmp_path, path=site)
    rows = [line.split() for line in python("-m", "postmarg", "demo", cwd=tmp_path, path=site).splitlines()]
    gains = [float(row[1]) / float(row[3]) for row in rows if row and row[0].startswith("beta[")]
    assert len(gains) == 6
    assert min(gains) > 5000
    assert (tmp_path / "postmarg-demo.png").stat().st_size > 10_000


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_example(example, tmp_path):
    assert python(example, cwd=tmp_path) or list(tmp_path.glob("*.png"))


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [own for own in PAGES if snippets(own) and own != STAN_GUIDE], ids=lambda own: own.name
)
def test_the_code_on_a_page_runs_from_top_to_bottom(page, tmp_path):
    python("-c", "\n".join(snippets(page)), cwd=tmp_path, may_warn=page.name == "tutorial.md")


def test_the_manual_is_short():
    text = " ".join(page.read_text(encoding="utf-8") for page in PAGES if page.parent != ROOT or page.stem == "README")
    assert sum(bool(re.search("[A-Za-z]", word)) for word in text.split()) < 17_000


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", re.sub(r"`[^`]*`", "", page.read_text(encoding="utf-8")))
    assert [target for target in targets if not (page.parent / target).exists()] == []
