"""Set up an environment and run a task in it. Needs only Python and pip.

python tasks.py demo [options]    the Pima demo
python tasks.py quick [options]   the quick tests, with the core dependencies alone; options go to pytest
python tasks.py test [options]    ruff, mypy and every test
python tasks.py lowest [options]  every test, with the lowest versions that pyproject.toml allows
python tasks.py stan [options]    the tests against real CmdStan, which micromamba installs from conda-forge
python tasks.py docs              build the site into site/
python tasks.py tutorial [pages]  rewrite the output and the figures of the README, the tutorial and the guides
"""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import venv
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parent
EVERY_TEST = ("pytest", "-n", "2", "--dist", "worksteal", "--all-extras")
# Between them these reach each part of the library, and leave out the long statistical runs.
QUICK_TESTS = (
    "tests/core/test_estimate.py",
    "tests/core/test_kernels.py",
    "tests/adapters/files/test_files.py",
    "tests/posterior/scores/controls",
    "tests/posterior/tables",
    "tests/posterior/checks/test_audit.py",
    "tests/posterior/methods/test_accuracy.py",
    "tests/posterior/density",
    "tests/posterior/fitting/test_moments.py",
    "tests/posterior/marginal",
    "tests/posterior/pairs/test_oracles.py",
    "tests/posterior/test_oracles.py",
    "tests/sums/copulas",
    "tests/test_public_surface.py",
    "tests/test_reference.py",
    "tests/test_storage.py",
    "tests/test_structure.py",
)


def lowest_versions() -> list[str]:
    """Return each requirement that has a floor, pinned to that floor."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [own for name, own in project["optional-dependencies"].items() if name not in ("benchmark", "docs")]
    floors = (
        re.match(r"([^>]+)>=([\d.]+)[^;]*(;.*)?", line) for own in (project["dependencies"], *extras) for line in own
    )
    return [f"{floor[1]}=={floor[2]}{floor[3] or ''}" for floor in floors if floor]


def environment(task: str, extras: str, pins: Sequence[str] = ()) -> Path:
    """Return the Python of this task's environment, installing it if pyproject.toml has changed."""
    folder = ROOT / f".venv-{task}-{sys.version_info.major}.{sys.version_info.minor}"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp, wanted = folder / "installed", hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if not (stamp.exists() and stamp.read_text() == wanted):
        print(f"Installing into {folder.name} ...", flush=True)
        venv.create(folder, with_pip=True, clear=True)
        run(python, "-m", "pip", "install", "--quiet", "--editable", f"{ROOT}{extras}", *pins)
        stamp.write_text(wanted)
    return python


def with_cmdstan() -> list[str | Path]:
    """Return the words that run a command with CmdStan and its compiler. One that $CMDSTAN names is used as it is."""
    if os.environ.get("CMDSTAN"):
        return []
    if not (micromamba := shutil.which("micromamba")):
        sys.exit("This task needs micromamba to install CmdStan. Or set CMDSTAN to the folder of your own.")
    if not ((folder := ROOT / ".venv-cmdstan") / "bin" / "cmdstan" / "makefile").exists():
        print(f"Installing into {folder.name} ...", flush=True)
        run(micromamba, "create", "-y", "-q", "-p", folder, "--override-channels", "-c", "conda-forge", "cmdstan")
    return [micromamba, "run", "-p", folder]


def run(*command: str | Path, cwd: Path | None = None) -> None:
    """Run a command, and exit with its status if it fails."""
    status = subprocess.run(command, cwd=cwd, check=False).returncode
    if status:
        sys.exit(status)


def main(arguments: list[str]) -> None:
    """Run the task that the first argument names."""
    task, options = "".join(arguments[:1]), arguments[1:]
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("postmarg needs Python 3.11 or later.")
    if task == "demo":
        run(environment(task, ""), "-m", "postmarg", "demo", *options)
    elif task == "test":
        python = environment(task, "[test]")
        for tool in (["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], [*EVERY_TEST, *options]):
            run(python, "-m", *tool, cwd=ROOT)
    elif task == "lowest":
        run(environment(task, "[test]", lowest_versions()), "-m", *EVERY_TEST, *options, cwd=ROOT)
    elif task == "quick":
        run(environment(task, "[quick]"), "-m", "pytest", "-n", "2", *QUICK_TESTS, *options, cwd=ROOT)
    elif task == "stan":
        python = environment("test", "[test]")
        run(*with_cmdstan(), python, "-m", "pytest", "tests/cmdstan/test_cmdstan.py", *options, cwd=ROOT)
    elif task == "docs":
        run(
            environment(task, "[docs]"),
            "-m",
            "sphinx",
            "--fresh-env",
            "--fail-on-warning",
            "--quiet",
            "docs",
            "site",
            cwd=ROOT,
        )
        print(f"Open {ROOT / 'site' / 'index.html'}")
    elif task == "tutorial":
        run(*with_cmdstan(), environment("test", "[test]"), ROOT / "docs" / "regenerate.py", *options)
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(sys.argv[1:])
