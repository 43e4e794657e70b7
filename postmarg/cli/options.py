"""The options that say how to read a trace."""

import math
import runpy
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from postmarg.core.errors import InputError, first_line, unknown_name
from postmarg.core.files import check_writable


def trace_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the trace, and the options that `reading` takes."""
    options = [
        click.argument("traces", metavar="TRACE...", nargs=-1, required=True, type=Path),
        click.option(
            "-m",
            "--model",
            metavar="FILE[.py:NAME]",
            help="A CmdStan executable; or a PyMC, Bambi or BridgeStan model, or a function that returns one. "
            "The file is run. Or a .stan program.",
        ),
        click.option("--data", metavar="FILE", help="The data that the CmdStan executable was sampled with."),
        click.option(
            "--gradient", metavar="FILE.py:NAME", help="A function from one draw to its gradient. The file is run."
        ),
        click.option(
            "-b", "--bounds", multiple=True, metavar="NAME=LOW:HIGH", help="Bounds; leave a side empty, as in tau=0:"
        ),
        click.option(
            "--circular", multiple=True, metavar="NAME[=PERIOD]", help="An angle, in radians or as in phase=360."
        ),
        click.option(
            "--derived",
            multiple=True,
            metavar="[LABEL=]FILE.py:NAME",
            help="A function of one draw to add, or a dict of them. The file is run.",
        ),
        click.option(
            "--log-density",
            metavar="NAME|FILE.py:NAME",
            help="The column that holds the log posterior, or a function of one draw. For use without gradients.",
        ),
        click.option(
            "--constraint",
            metavar="FILE.py:NAME",
            help="A function of one draw that is true where the prior allows it. The file is run.",
        ),
        click.option("--discard", type=float, default=0, help="Draws to drop from each chain's start, or a fraction."),
        click.option("--thin", type=int, default=1, help="Keep one draw in this many."),
        click.option("--weights", metavar="NAME", help="The variable or column that holds importance weights."),
        click.option("--log-weights", metavar="NAME", help="The variable or column that holds their logarithms."),
        click.option("--no-weights", is_flag=True, help='A column with a name such as "weight" is a parameter.'),
        click.option(
            "--reweight",
            metavar="FILE.py:NAME",
            help="A function of one draw: the log of a new density over the old. The file is run.",
        ),
        click.option("--omit-nan", is_flag=True, help="Drop draws that hold a NaN or an infinite value."),
        click.option("--strict", is_flag=True, help="Exit with code 3 if a result is unreliable."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def selection_options(command: Any) -> Any:
    """Add the options that choose among the quantities, and among the cores."""
    options = [
        click.option(
            "-v",
            "--var",
            "var_names",
            multiple=True,
            metavar="NAME",
            help='A variable, an element or a contrast such as "b[0] - b[1]"; ~NAME excludes.',
        ),
        click.option(
            "--filter-vars", type=click.Choice(["like", "regex"]), help="Match --var as a substring or a pattern."
        ),
        click.option("--coord", multiple=True, metavar="DIM=LABEL", help="Keep this label along a dimension."),
        click.option("--group", default="posterior", show_default=True, help="The group of the trace, such as prior."),
        click.option("--workers", type=click.IntRange(min=1), help="Processes to use.  [default: one for each core]"),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def selection(var_names: Sequence[str], filter_vars: str | None, coord: Sequence[str]) -> dict[str, Any]:
    """Turn those options into the library's arguments."""
    coords: dict[str, list[Any]] = {}
    for dim, _, label in (text.partition("=") for text in coord):
        coords.setdefault(dim, []).append(int(label) if dim in ("chain", "draw") and label.isdigit() else label)
    return {"var_names": var_names or None, "filter_vars": filter_vars, "coords": coords}


def reading(
    model: str | None,
    gradient: str | None,
    bounds: Sequence[str],
    circular: Sequence[str],
    weights: str | None,
    omit_nan: bool,
    derived: Sequence[str] = (),
    log_density: str | None = None,
    constraint: str | None = None,
    discard: float = 0,
    thin: int = 1,
    log_weights: str | None = None,
    no_weights: bool = False,
    reweight: str | None = None,
    data: str | None = None,
) -> dict[str, Any]:
    """Return the keywords of `postmarg.marginals` for these options."""
    limits = dict(map(_bounds, bounds))
    is_python = model and (".py:" in model or model.endswith(".py") or (":" in model and not Path(model).is_file()))
    loaded: Any = _named_object(model, "--model") if model and is_python else model
    # A PyMC model is callable too, and a Bambi model builds only on request.
    loaded = loaded() if callable(loaded) and not hasattr(loaded, "free_RVs") else loaded
    if getattr(loaded, "built", True) is False:
        loaded.build()
    return {
        "model": loaded,
        "data": data,
        "gradients": gradient and _named_object(gradient, "--gradient"),
        "bounds": limits,
        "circular": dict(map(_angle, circular)),
        "weights": weights or (False if no_weights else None),
        "log_weights": log_weights,
        "reweight": reweight and _named_object(reweight, "--reweight"),
        "log_density": _named_object(log_density, "--log-density")
        if log_density and ".py:" in log_density
        else log_density,
        "constraint": constraint and _named_object(constraint, "--constraint"),
        "discard": discard,
        "thin": thin,
        "derived": _all_derived(derived),
        "nan_policy": "omit" if omit_nan else "raise",
    }


def _all_derived(texts: Sequence[str]) -> dict[str, Any]:
    functions: dict[str, Any] = {}
    for name, function in (pair for text in texts for pair in _derived(text).items()):
        if name in functions:
            raise InputError(
                f"--derived gives the label {name!r} twice. Give each its own, as in NAME=file.py:function."
            )
        functions[name] = function
    return functions


def _derived(text: str) -> Mapping[str, Any]:
    label, equals, reference = text.partition("=")
    if not equals or Path(text.rpartition(":")[0]).is_file():  # the sign may be part of a path
        label, reference = "", text
    found = _named_object(reference, "--derived")
    if isinstance(found, Mapping) and label:
        raise InputError(f"{reference} is a dict, whose keys are the labels. Leave out '{label}='.")
    if isinstance(found, Mapping):
        return found
    if not callable(found):
        raise InputError(f"{reference} is not a function of one draw, or a dict of them. Check --derived.")
    return {label or reference.rpartition(":")[2]: found}


def _angle(text: str) -> tuple[str, float]:
    name, _, period = text.rpartition("=")
    try:
        return (name, float(period)) if name else (text, math.tau)
    except ValueError as error:
        raise click.BadParameter(f"{text!r} is not like phase or phase=360", param_hint="--circular") from error


def _bounds(text: str) -> tuple[str, Any]:
    name, _, sides = text.rpartition("=")
    return name, point_or_interval(sides if ":" in sides else f"{text}?", "--bounds")


def interval(text: str, option: str) -> tuple[float | None, float | None]:
    """Read LOW:HIGH, with either side empty."""
    low, high = point_or_interval(text if ":" in text else f"{text}?", option)
    return low, high


def point_or_interval(text: str, option: str) -> Any:
    """Read a number, or LOW:HIGH with either side empty."""
    try:
        if ":" not in text:
            return float(text)
        low, high = (float(side) if side.strip() else None for side in text.split(":"))
    except ValueError as error:
        example = "tau=0: or p=0:1" if option == "--bounds" else "0 or -0.1:0.1" if option == "--ref-val" else "-1:1"
        raise click.BadParameter(f"{text.rstrip('?')!r} is not like {example}", param_hint=option) from error
    return low, high


def number_or_law(text: str) -> Any:
    """Read a number, or a continuous SciPy law with numeric arguments. Nothing is evaluated."""
    from scipy import stats

    name, bracket, arguments = text.strip().removesuffix(")").partition("(")
    try:
        if not bracket:
            return float(text)
        law = getattr(stats, name, None)
        if isinstance(law, stats.rv_continuous):
            return law(*map(float, filter(None, arguments.split(","))))
    except (TypeError, ValueError):
        pass
    raise click.BadParameter(f"{text!r} is not a number, or a SciPy law such as norm(0,1)", param_hint="--prior")


def _named_object(reference: str, option: str) -> Any:
    """Run the file that the user named, as a module, so that its `__main__` block does not run."""
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise click.BadParameter(f"{reference!r} is not like model.py:name", param_hint=option)
    if not Path(file).is_file() or Path(file).suffix != ".py":
        raise InputError(f"{file} is not a .py file that exists. Check the path given to {option}.")
    sys.path.append(str(Path(file).resolve().parent))  # last, so that a neighbour cannot shadow a library
    try:
        names = runpy.run_path(file, run_name=Path(file).stem)
    except Exception as error:
        raise InputError(f"Running {file} failed with {type(error).__name__}: {first_line(error)}") from error
    if name not in names:
        raise unknown_name(name, [known for known in names if not known.startswith("_")], f"object in {file} named")
    return names[name]


def check_image(path: Path | None, inputs: Sequence[Path]) -> None:
    """Do the same as `check_output`, and refuse a suffix that names no image format."""
    check_output(path, inputs)
    if path is not None:
        from postmarg.plots.panels import check_image_suffix

        check_image_suffix(path)


def check_output(path: Path | None, inputs: Sequence[Path]) -> None:
    """Refuse, before any work is done, a path that cannot be written or that is one of the inputs."""
    if path is not None and not path.resolve().parent.is_dir():
        raise InputError(f"Cannot write {path}: its folder does not exist.")
    if path is not None:
        check_writable(path)
    if path is not None and path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
        raise InputError(f"{path} is also an input, and would be overwritten. Choose another name.")
