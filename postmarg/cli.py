"""The command line. Heavy imports wait until a command runs, so that --help is quick."""

from pathlib import Path
from typing import Any

import click

from postmarg import __version__
from postmarg.core.errors import InputError


class _Commands(click.Group):
    """Turns bad input into one line on standard error."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (InputError, OSError) as error:
            raise click.ClickException(" ".join(str(error).split())) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="postmarg")
def main() -> None:
    """Posterior marginal densities from MCMC draws and their gradients, with error bands."""


@main.command()
@click.option("-o", "--output", type=Path, default="postmarg-demo.png", show_default=True, help="The figure to write.")
@click.option("--seed", type=click.IntRange(min=0), default=1, show_default=True, help="Seed of the sampler.")
def demo(output: Path, seed: int) -> None:
    """Compare a KDE, the published estimator and the default on the Pima posterior."""
    from postmarg.demo.figure import comparison_figure
    from postmarg.demo.run import compare, paper_run, report
    from postmarg.plots.panels import save_figure

    trace = paper_run(seed)
    accepted = trace["sample_stats"]["accepted"].to_numpy()
    click.echo(f"Pima logistic regression: {accepted.size:,} random-walk steps, {accepted.mean():.0%} accepted.")
    comparisons = compare(trace)
    click.echo(f"Integrated squared error against the exact marginal:\n\n{report(comparisons)}\n")
    save_figure(comparison_figure(next(row for row in comparisons if row.label == "beta[bmi]")), output)
    click.echo(f"Wrote {output}")
