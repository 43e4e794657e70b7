"""Set up an environment and run a task in it. Needs only Python and pip.

python tasks.py demo [options]    the Pima demo
python tasks.py test [options]    ruff, mypy and pytest; options go to pytest
python tasks.py lowest [options]  pytest, with the lowest versions that pyproject.toml allows
"""

import hashlib
import os
import re
import subprocess
import sys
import venv
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parent


def lowest_versions() -> list[str]:
    """Return each requirement that has a floor, pinned to that floor."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [own for name, own in project["optional-dependencies"].items() if name != "benchmark"]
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
        for tool in (["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["pytest", "-n", "2", *options]):
            run(python, "-m", *tool, cwd=ROOT)
    elif task == "lowest":
        run(environment(task, "[test]", lowest_versions()), "-m", "pytest", "-n", "2", *options, cwd=ROOT)
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(sys.argv[1:])
