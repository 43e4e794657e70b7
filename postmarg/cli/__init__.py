"""The command line. Heavy imports wait until a command runs, so that --help is quick."""

import os
import warnings
from typing import Any

import click

from postmarg.cli.commands import bayes_factor, demo, density, pairs
from postmarg.cli.compare import compare
from postmarg.core.errors import InputError, PostmargWarning, first_line
from postmarg.version import __version__

INTERRUPTED = 130


class _Commands(click.Group):
    """Turns every error and warning into one line on standard error."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("always", PostmargWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {_one_line(message)}", err=True)
            try:
                return super().invoke(ctx)
            except KeyboardInterrupt:
                click.echo("Interrupted.", err=True)
                ctx.exit(INTERRUPTED)
            except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
                raise
            except Exception as error:
                if os.environ.get("POSTMARG_TRACEBACK"):
                    raise
                if isinstance(error, InputError | OSError):
                    raise click.ClickException(_one_line(error)) from error
                message = f"{type(error).__name__}: {first_line(error)} (set POSTMARG_TRACEBACK=1 for details)"
                raise click.ClickException(message) from error


def _one_line(message: object) -> str:
    return " ".join(str(message).split())


@click.group(
    cls=_Commands,
    commands=[bayes_factor, compare, demo, density, pairs],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="postmarg")
def main() -> None:
    """Posterior marginal densities from MCMC draws and their gradients, with error bands.

    \b
    Exit codes:
      0    done
      1    bad input
      2    bad usage
      3    a result is unreliable, and --strict was given
      130  interrupted
    """
