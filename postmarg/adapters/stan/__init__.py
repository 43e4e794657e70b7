"""Gradients for a finished Stan fit: from its executable, from BridgeStan, or through `lp__` and its program.

`gradients` runs these steps. They need no text of the program, only a `Compiled`: an executable or BridgeStan.

1. `survey` visits the model near 160 draws, at full precision, by four short runs of `sample`. A walk of tiny steps
   shows what each column depends on, and which are random.
2. `parameters` and `transforms` identify each parameter's transform, and undo it at the draws.
3. The model gives the log density and the gradient at each draw. `agreement` compares the former with `lp__`, and
   `jumps` searches it between the draws, and after divergences just past them.
4. When another column is asked for, `columns`, `pursuit` and `recipes` find its formula by matching pursuit. In a
   variable of up to eight elements, a polynomial in a few parameters may stand in for it.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from postmarg.adapters.files.stan import data_file_of, from_diagnostics
from postmarg.adapters.stan import program
from postmarg.adapters.stan.bridge import Bridge
from postmarg.adapters.stan.executable import Executable
from postmarg.adapters.stan.gradients import from_compiled
from postmarg.adapters.traces.trace import Trace
from postmarg.core.errors import InputError
from postmarg.posterior.inputs.draws import Draws

DATA_ALONE = "data= goes with a CmdStan executable. Pass that as model=, or leave data= out."
NO_DATA = "Pass the data that was sampled as data=, and the executable will give the gradients."
NOT_RUN = "The fit's executable gave no gradients. {}"


def is_stans(model: Any) -> bool:
    """Say whether `model=` is a path, or CmdStanPy's or BridgeStan's model."""
    return isinstance(model, str | os.PathLike) or hasattr(model, "stan_file") or hasattr(model, "param_unconstrain")


def from_stan(trace: Trace, source: Any, model: Any, data: Any) -> Draws | None:
    """Return the draws with what a Stan model, or the CmdStanPy fit `source`, can add to them, if anything."""
    seed = trace.stats.attrs.get("seed")
    is_path = isinstance(model, str | os.PathLike) and Path(model).suffix != ".stan"
    if hasattr(model, "param_unconstrain"):
        if data is not None:
            raise InputError("A BridgeStan model holds its own data. Leave data= out.")
        return from_compiled(trace, Bridge(model))
    own = _executable_of(source) if model is None else getattr(model, "exe_file", None)
    if is_path or (own and data is not None):
        data = _data_of(source) if data is None else data
        return from_compiled(trace, Executable.at(own or model, data, seed))
    if data is not None:
        raise InputError(DATA_ALONE)
    # Nobody asked for the executable by name, so if it fails the fit is still read.
    failure = ""
    if own:
        data = _data_of(source)
        try:
            return from_compiled(trace, Executable.at(own, data, seed))
        except InputError as error:
            failure = NO_DATA if data is None and "variable does not exist" in str(error) else NOT_RUN.format(error)
    text = program.beside(own) if model is None and own else getattr(model, "stan_file", model)
    draws = _without_executable(trace, text)
    if not failure:
        return draws
    if draws is None or not draws.blocks:
        draws = Draws(trace.variables(), trace.chain_lengths, advice=failure)
    note = f"Estimated from draws alone. {failure}"
    return replace(draws, variables={name: replace(variable, note=note) for name, variable in draws.variables.items()})


def _without_executable(trace: Trace, text: Any) -> Draws | None:
    if "stan_position" in trace.groups:
        return from_diagnostics(trace)
    return None if text is None else program.from_program(trace, text)


def _executable_of(fit: Any) -> str | None:
    """Return what a fit was sampled with, which only CmdStanPy 1 records.

    A fit that was read from files has a name from them in its place, and that is never run.
    """
    settings = getattr(getattr(fit, "runset", None), "_args", None)
    if settings is None or not settings.model_exe or str(settings.model_exe) == settings.model_name:
        return None
    return str(settings.model_exe) if Path(settings.model_exe).is_absolute() else None


def _data_of(source: Any) -> Path | None:
    return data_file_of(source) if hasattr(getattr(source, "runset", source), "csv_files") else None
