"""One posterior, written as each sampler would write it.

a ~ N(0.5, 0.4²) is well inside its prior range of ±4, and b is exponential on its range from 0 to 2.
"""

import json

import h5py
import numpy as np
from scipy import stats

A, B, COUNT = stats.norm(0.5, 0.4), stats.truncexpon(2), 1600


def log_likelihood(a, b):
    return -(((a - 0.5) / 0.4) ** 2) / 2 - b


def draws(seed=0, count=COUNT):
    rng = np.random.default_rng(seed)
    a, b = A.rvs(count, random_state=rng), B.rvs(count, random_state=rng)
    return a, b, log_likelihood(a, b)


def dead_points(live=300, prior=lambda u: (8 * u[0] - 4, 2 * u[1]), seed=0):
    """An exact nested run: each thread is the records in a stream of draws from the prior."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(live):
        u = rng.random((2, 1500))
        log_l = log_likelihood(*prior(u))
        records = np.flatnonzero(log_l >= np.maximum.accumulate(log_l))
        records = records[: np.searchsorted(log_l[records], -0.12) + 1]
        births = np.append(-np.inf, log_l[records[:-1]])
        rows.append(np.column_stack([*prior(u[:, records]), log_l[records], births, *u[:, records]]))
    rows = np.vstack(rows)
    return rows[np.argsort(rows[:, 2])].T


def slow_weights(log_l, births):
    volume, volumes = 1.0, [1.0]
    for level in log_l:
        alive = np.sum((births < level) & (log_l >= level))
        volumes.append(volume := volume * alive / (alive + 1))
    volumes = np.array([*volumes, 0])
    weights = np.exp(log_l) * (volumes[:-2] - volumes[2:])
    return weights / weights.sum()


def save(path, *columns, header="", fmt="%.10E", delimiter=" ", footer=""):
    np.savetxt(path, np.column_stack(columns), fmt, delimiter, header=header, footer=footer, comments="")
    return path


def cosmosis(folder, sampler="emcee"):
    ranges = "## START_OF_VALUES_INI\n## [m]\n## a = -4.0 0.5 4.0\n## b = 0 1 2\n## c = 3\n## END_OF_VALUES_INI"
    footer, more = "#complete=1", "#walkers=8\n" * (sampler == "emcee")
    if sampler == "emcee":
        (a, b, log_l), own = draws(), {}
    else:
        a, b, log_l, births = dead_points()[:4]
        weights = slow_weights(log_l, births)
        own = {"log_weight": np.log(weights) - 900} if sampler == "nautilus" else {"like": log_l, "weight": weights}
    columns = {"m--a": a, "m--b": b, "M--SUM": a + b, "prior": 0 * a - 3, "post": log_l - 3} | own
    if sampler == "multinest":  # an earlier state of the run comes first
        columns, footer = {k: np.append(v[:400], v) for k, v in columns.items()}, f"#nsample={len(a)}"
    header = "#" + "\t".join(columns) + f"\n#sampler={sampler}\n#n_varied=2\n{more}{ranges}"
    return save(folder / "chain.txt", *columns.values(), header=header, delimiter="\t", footer=footer)


def montepython(folder, is_nested=False):
    entries = {"a": "0.5, -1, None, 0.1, 1, 'cosmo'", "c": "3, 3, 3, 0, 1, 'cosmo'", "b": "1, 0, 2, 0.1, 1, 'nuisance'"}
    if is_nested:  # the likelihood is then flat in a
        entries["a"] = "0, -0.1, 0.1, 0.1, 1, 'cosmo', 'gaussian', 0.5, 0.4"
    entries["sum"] = "0, None, None, 0, 1, 'derived'"
    (folder / "log.param").write_text("".join(f"data.parameters['{k}'] = [{v}]\n" for k, v in entries.items()))
    (folder / "2025-01-01_9_.paramnames").write_text("a \t \\alpha \nb \t b\nsum \t sum\n")
    for chain in (1,) if is_nested else (1, 2):
        a, b, log_l = draws(chain)
        name = "chain_NS__accepted.txt" if is_nested else f"2025-01-01_9__{chain}.txt"
        lines = save(folder / name, 0 * a + 2, b if is_nested else -log_l, a, b, a + b).read_text().splitlines(True)
        lines[100:100] = [] if is_nested else ["# After 100 accepted steps: update proposal\n"]
        (folder / name).write_text("".join(lines))
    return folder


def polychord(folder, **options):
    a, b, log_l, births = dead_points(**options)[:4]
    (folder / "run.paramnames").write_text("a \\alpha\nb b\nsum* s\n")
    table = np.column_stack([a, b, a + b, log_l, np.maximum(births, -1e30)])
    save(folder / "run_dead-birth.txt", table[:-50])
    save(folder / "run_phys_live-birth.txt", table[-80:])
    return folder / "run"


def multinest(folder, ending=".txt"):
    a, b, log_l, births = dead_points()[:4]
    (folder / "1-params.json").write_text('["a", "b"]')
    (folder / "1-stats.dat").write_text("Nested Sampling Global Log-Evidence : 0\n")
    if ending == ".txt":
        save(folder / "1-.txt", slow_weights(log_l, births), -2 * log_l, a, b)
    elif ending == "dead-birth.txt":
        save(folder / "1-dead-birth.txt", a, b, log_l, np.maximum(births, -1.79e308), 0 * a, 0 * a + 1)
    else:
        save(folder / "1-post_equal_weights.dat", *draws())
    return folder / "1-"


def ultranest(folder, **options):
    a, b, log_l, births, *cube = dead_points(**options)
    for name in ("info", "results"):
        (folder / name).mkdir()
    (folder / "info/results.json").write_text('{"paramnames": ["a", "b"], "x": Infinity}')
    with h5py.File(folder / "results/points.hdf5", "w") as file:
        file["points"] = np.column_stack([births, log_l, 0 * a, *cube, a, b])
    return folder


def bilby(folder, suffix="json"):
    a, b, log_l = (own[np.argsort(draws()[2])] for own in draws())
    posterior = {"a": a, "b": b, "sum": a + b, "log_likelihood": log_l + b, "log_prior": -b}
    priors = {"a": {"kwargs": {"minimum": -4, "maximum": 4, "latex_label": r"$\alpha$"}}, "__prior_dict__": True}
    priors["b"] = "Uniform(minimum=0, maximum=2, name='b', boundary=None)"
    if suffix == "json":
        content = {name: own.tolist() for name, own in posterior.items()} | {"snr": [{"__complex__": True}] * COUNT}
        result = {
            "sampler": "dynesty",
            "log_evidence": np.nan,
            "priors": priors,
            "posterior": {"__dataframe__": True, "content": content},
        }
        (folder / "run_result.json").write_text(json.dumps(result | {"search_parameter_keys": ["a", "b"]}))
    else:
        with h5py.File(folder / "run_result.hdf5", "w") as file:
            file.update({f"posterior/{name}": own for name, own in (posterior | {"snr": a * 1j}).items()})
            file.update(priors=json.dumps(priors), sampler="dynesty", search_parameter_keys=[b"a", b"b"])
    return folder / f"run_result.{suffix}"


def coda(folder):
    (folder / "CODAindex.txt").write_text("a 1 800\nb 801 1600\nv[1] 1601 2400\nrare 2401 2410\n")
    for chain in (1, 2):
        a, b, log_l = draws(chain, 800)
        steps = np.concatenate([*[np.arange(800)] * 3, np.arange(10)]) + 1001
        save(folder / f"CODAchain{chain}.txt", steps, np.concatenate([a, b, log_l, a[:10]]), fmt="%d  %.6E")
    return folder / "CODAindex.txt"


def phylogenetic(folder, name="run.log"):
    a, b, log_l = draws()
    a[:30], log_l[:30] = np.linspace(9, 2, 30), np.linspace(-900, -30, 30)
    header = "#model:\n#<x/>\nSample\tposterior\tlikelihood" if name == "run.log" else "[ID: 1]\nGen\tLnL\tLnPr"
    save(folder / name, 100 * np.arange(COUNT), log_l, 0 * a, a, b, header=header + "\ta\tb", delimiter="\t")
    return folder / name.removesuffix(".run1.p")


def anesthetic(folder):
    a, b, log_l, births = dead_points()[:4]
    header = ",,a,b,logL,logL_birth,nlive\nlabels,,$\\alpha$,$b$,,,\n,weights,,,,,"
    columns = np.arange(len(a)), slow_weights(log_l, births), a, b, log_l, births, 0 * a + 300
    return save(folder / "samples.csv", *columns, header=header, delimiter=",")


def getdist(folder):
    a, b, log_l = draws()
    (folder / "run.paramnames").write_text("a \\alpha\nb b\n")
    (folder / "run.ranges").write_text("a -4 4\nb 0 2.0\n")
    return save(folder / "run.txt", 0 * a + 1, -log_l, a, b)
