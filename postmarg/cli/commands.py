"""The commands. They read options, call the library and print."""

from pathlib import Path
from typing import Any

import click

from postmarg.cli.options import (
    check_image,
    check_output,
    interval,
    number_or_law,
    point_or_interval,
    reading,
    selection,
    selection_options,
    trace_options,
)
from postmarg.cli.paper import CornerRequest, TableRequest, corner_options, table_options

UNRELIABLE = 3


def _check_method(context: click.Context, parameter: click.Parameter, name: str) -> str:
    """Look a name up only when a command runs, so that --help need not load the estimators."""
    from postmarg.posterior.methods.table import METHODS

    return str(click.Choice(list(METHODS)).convert(name, parameter, context))


@click.command()
@trace_options
@selection_options
@click.option(
    "--method",
    callback=_check_method,
    default="auto",
    show_default=True,
    metavar="NAME",
    help="The estimator: auto, stein, conditional, surrogate, smooth, sensitivity or kde.",
)
@table_options
@click.option("--rope", metavar="LOW:HIGH", help="Also give the probability of this region of practical equivalence.")
@click.option("--ref-val", type=float, help="Also give the probability of exceeding this value.")
@click.option("-p", "--plot", type=Path, help="Draw the densities beside ArviZ's KDE: .png, .pdf or .svg.")
@click.option("--log/--no-log", default=None, help="Logarithmic axes in the plot.  [default: where it spans decades]")
@click.option("-o", "--output", type=Path, help="Write the result: .nc (reopens whole), .csv or .json.")
def density(
    traces: tuple[Path, ...],
    var_names: tuple[str, ...],
    filter_vars: str | None,
    coord: tuple[str, ...],
    group: str,
    workers: int | None,
    method: str,
    table: TableRequest,
    rope: str | None,
    ref_val: float | None,
    plot: Path | None,
    log: bool | None,
    output: Path | None,
    strict: bool,
    **options: Any,
) -> None:
    """Estimate the marginal densities of a trace, and print their summary.

    TRACE is a .nc or .zarr file from ArviZ, CSV or Parquet files of draws, or CmdStan's output files
    together with their diagnostic files or their program. It may also be the file, the root or the
    folder of a run of Cobaya, CosmoMC, CosmoSIS, MontePython, MultiNest, PolyChord, UltraNest,
    bilby, emcee, anesthetic, JAGS, BEAST or MrBayes. Options marked NAME can be repeated.

    \b
    Examples:
      postmarg density trace.nc --model model.py:model --plot marginals.png
      postmarg density output_*.csv diagnostic_*.csv --var sigma -o result.nc
      postmarg density chains/run --plot marginals.png --table limits.tex
      postmarg density draws.csv --bounds tau=0: --var "beta[a] - beta[b]"
    """
    from postmarg.api import marginals
    from postmarg.storage import check_suffix

    check_image(plot, traces)
    check_output(output, traces)
    if output:
        check_suffix(output)
    table.check(traces)
    region = None if rope is None else interval(rope, "--rope")
    result = marginals(
        traces,
        method=method,
        group=group,
        workers=workers,
        **selection(var_names, filter_vars, coord),
        **reading(**options),
    )
    if output:
        result.save(output)
    click.echo(result.report(table.prob, ref_val, ci_kind=table.ci_kind or "hdi", rope=region))
    table.write(result)
    if plot:
        from postmarg.plots.panels import save_figure

        axes = result.plot(compare=None if method == "kde" else "kde", hdi=table.prob or True, ref_val=ref_val, log=log)
        save_figure(axes[0].figure, plot)
    if strict and not all(marginal.reliable for marginal in result.values()):
        raise click.exceptions.Exit(UNRELIABLE)


@click.command()
@trace_options
@selection_options
@corner_options
@table_options
@click.option("-o", "--output", type=Path, help="Write the result: .nc (reopens whole) or .csv.")
def pairs(
    traces: tuple[Path, ...],
    var_names: tuple[str, ...],
    filter_vars: str | None,
    coord: tuple[str, ...],
    group: str,
    workers: int | None,
    corner: CornerRequest,
    table: TableRequest,
    output: Path | None,
    strict: bool,
    **options: Any,
) -> None:
    """Estimate the joint density of every pair, print their correlations, and draw the corner plot.

    TRACE is as for the density command. Options marked NAME can be repeated, and so can --level.

    \b
    Examples:
      postmarg pairs trace.nc --model model.py:model -v mu -v tau --plot corner.pdf
      postmarg pairs chains/run --discard 0.3 --plot corner.png --ref-val w=-1 --titles --log tau
    """
    from postmarg import joint
    from postmarg.posterior.marginal.saving import check_pairs_suffix

    corner.check(traces)
    table.check(traces)
    check_output(output, traces)
    if output:
        check_pairs_suffix(output)
    result = joint.pairs(
        traces, group=group, workers=workers, **selection(var_names, filter_vars, coord), **reading(**options)
    )
    click.echo(result.report())
    if output:
        result.save(output)
    table.write(result)
    corner.draw(result, table.labels)
    if strict and not all(pair.reliable for pair in result.values()):
        raise click.exceptions.Exit(UNRELIABLE)


@click.command("bayes-factor")
@trace_options
@click.option("-v", "--var", "var_name", required=True, metavar="LABEL", help="One element, or a contrast.")
@click.option(
    "--ref-val",
    default="0",
    show_default=True,
    metavar="X|LOW:HIGH",
    help="The null: a point, or an interval; leave a side empty, as in :0",
)
@click.option(
    "--alternative",
    type=click.Choice(["two-sided", "greater", "less"]),
    default="two-sided",
    show_default=True,
    help="The alternative to a point null.",
)
@click.option(
    "--prior",
    metavar="NUMBER|NAME(ARGS)",
    help='The prior density at the null, or a SciPy law such as "norm(0,1)", if no model gives it.',
)
@click.option("-p", "--plot", type=Path, help="Draw the prior against the posterior: .png, .pdf or .svg.")
@click.option("--seed", type=click.IntRange(min=0), default=1, show_default=True, help="Seed of any prior draws.")
def bayes_factor(
    traces: tuple[Path, ...],
    var_name: str,
    ref_val: str,
    alternative: str,
    prior: str | None,
    plot: Path | None,
    seed: int,
    strict: bool,
    **options: Any,
) -> None:
    """Weigh the evidence against a null hypothesis about one scalar.

    \b
    Examples:
      postmarg bayes-factor trace.nc --model model.py:model --var "beta[bmi]"
      postmarg bayes-factor draws.csv --var mu --ref-val=-0.1:0.1 --prior "norm(0,1)"
    """
    from postmarg import bayes

    check_image(plot, traces)
    hypothesis: dict[str, Any] = {
        "ref_val": point_or_interval(ref_val, "--ref-val"),
        "prior": prior and number_or_law(prior),
    }
    result = bayes.bayes_factor(traces, var_name, alternative=alternative, rng=seed, **hypothesis, **reading(**options))
    click.echo("\n".join([str(result), *result.notes, *(f"Caution: {text}" for text in result.cautions)]))
    if plot:
        from postmarg.plots.panels import save_figure

        save_figure(result.plot().figure, plot)
    if strict and not result.reliable:
        raise click.exceptions.Exit(UNRELIABLE)


@click.command()
@click.option("-o", "--output", type=Path, default="postmarg-demo.png", show_default=True, help="The figure to write.")
@click.option("--seed", type=click.IntRange(min=0), default=1, show_default=True, help="Seed of the sampler.")
def demo(output: Path, seed: int) -> None:
    """Compare a KDE, the published estimator and ours, with and without gradients, on the Pima posterior."""
    from postmarg.demo.figure import comparison_figure
    from postmarg.demo.run import compare, paper_run, report
    from postmarg.plots.panels import save_figure

    check_image(output, [])
    trace = paper_run(seed)
    accepted = trace["sample_stats"]["accepted"].to_numpy()
    click.echo(f"Pima logistic regression: {accepted.size:,} random-walk steps, {accepted.mean():.0%} accepted.")
    comparisons = compare(trace)
    click.echo(f"Integrated squared error against the exact marginal:\n\n{report(comparisons)}\n")
    save_figure(comparison_figure(next(row for row in comparisons if row.label == "beta[bmi]")), output)
    click.echo(f"Wrote {output}")
