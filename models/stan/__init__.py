"""Stan programs, with simulated data for each, and the commands that build and sample them."""

import json
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy import special

HERE = Path(__file__).parent
BUILT = HERE.parents[1] / ".venv-stan-programs"
Data: TypeAlias = dict[str, Any]


def varying_slopes(rng: np.random.Generator, groups: int = 30, rows: int = 600, slopes: int = 2) -> Data:
    group, x = rng.integers(groups, size=rows), rng.normal(0.5, 1, (rows, 2))
    z = np.column_stack([np.ones(rows), x])[:, :slopes]
    effects = rng.normal(0, 0.5, (groups, slopes)) + rng.normal(0, 0.3, (groups, 1))
    y = 1 + x @ [0.5, -0.3] + np.sum(effects[group] * z, axis=1) + rng.normal(size=rows)
    return {"N": rows, "K": 2, "N_1": groups, "M_1": slopes, "Y": y, "X": x, "J_1": group + 1, "Z": z}


def crossed_logistic(rng: np.random.Generator, people: int = 40, items: int = 15) -> Data:
    person, item = np.divmod(np.arange(people * items), items)
    x = rng.normal(0.3, 1, (len(item), 2))
    chance = special.expit(x @ [0.6, -0.4] + rng.normal(size=people)[person] + rng.normal(0, 0.7, items)[item])
    y, sizes = rng.binomial(1, chance), {"N": len(item), "K": 2, "N_1": people, "N_2": items}
    return sizes | {"Y": y, "X": x, "J_1": person + 1, "J_2": item + 1}


def ordinal_monotonic(rng: np.random.Generator, rows: int = 300) -> Data:
    x, dose = rng.normal(0.5, 1, (rows, 2)), rng.integers(4, size=rows)
    y = np.digitize(x @ [0.7, -0.5] + np.array([0, 0.9, 1.3, 2])[dose] + rng.logistic(size=rows), [-0.5, 1, 2.5])
    return {"N": rows, "K": 2, "nthres": 3, "Jmo": 3, "Y": y + 1, "Xmo_1": dose + 1, "X": x}


def spline_counts(rng: np.random.Generator, rows: int = 150, knots: int = 6) -> Data:
    x = rng.uniform(-1, 1, rows)
    basis = np.cos(np.outer(x + 1, np.arange(2, knots + 2)) * np.pi / 2) / np.arange(1, knots + 1)
    y = rng.negative_binomial(4, 4 / (4 + np.exp(1.5 + np.sin(4 * x))))
    return {"N": rows, "knots": knots, "Y": y, "Xs": x[:, None], "Zs": basis}


def shrinkage(rng: np.random.Generator, rows: int = 60, size: int = 8) -> Data:
    x = rng.normal(size=(rows, size))
    return {"N": rows, "K": size, "X": x, "Y": x[:, :2] @ [0.6, -0.4] + rng.normal(size=rows)}


def schools(rng: np.random.Generator) -> Data:
    """Rubin (1981), Estimation in parallel randomized experiments."""
    return {"J": 8, "y": [28, 8, -3, 7, -1, 1, 18, 12], "se": [15, 10, 16, 11, 9, 11, 10, 18]}


def garch(rng: np.random.Generator, length: int = 400) -> Data:
    returns, variance = [0.0], 1.0
    for noise in rng.normal(size=length - 1):
        variance = 0.3 + 0.3 * returns[-1] ** 2 + 0.4 * variance
        returns.append(noise * variance**0.5)
    return {"T": length, "r": returns}


def covariance(rng: np.random.Generator, rows: int = 40) -> Data:
    return {"N": rows, "K": 3, "y": rng.normal(size=(rows, 3)) * [1, 2, 0.5] + rng.normal(size=(rows, 1))}


def mixture(rng: np.random.Generator, rows: int = 150) -> Data:
    return {"N": rows, "y": rng.choice([-4, 0, 4], rows, p=[0.2, 0.5, 0.3]) + rng.normal(size=rows)}


AS_BRMS_WRITES = (varying_slopes, crossed_logistic, ordinal_monotonic, spline_counts, shrinkage)
APPLIED = (*AS_BRMS_WRITES, schools, garch, covariance, mixture)


def built(name: str) -> Path:
    """Return a program's executable, compiling it with the CmdStan in $CMDSTAN if the program is new."""
    BUILT.mkdir(exist_ok=True)
    source, copy = HERE / f"{name}.stan", BUILT / f"{name}.stan"
    if not (copy.exists() and copy.read_text() == source.read_text()):
        shutil.copyfile(source, copy)
    if not (executable := BUILT / name).exists() or executable.stat().st_mtime < copy.stat().st_mtime:
        command = ["make", "-C", os.environ["CMDSTAN"], "PRECOMPILED_HEADERS=true", str(executable)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return executable


def sampled(
    executable: Path, data: Data, folder: Path, seed: int = 1, sample: str = "", output: str = ""
) -> tuple[list[Path], Path]:
    """Run four chains, one after another. Return their files, and that of the data."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "data.json").write_text(json.dumps(data, default=np.ndarray.tolist))
    line = f"sample num_chains=4 {sample} data file=data.json random seed={seed} output file=out.csv {output}"
    subprocess.run([executable, *line.split()], cwd=folder, check=True, capture_output=True)
    return [folder / f"out_{chain}.csv" for chain in (1, 2, 3, 4)], folder / "data.json"
