"""The `microgym` command. Each command imports what it needs, so that `--help` is quick."""

import io
import sys
import warnings
from typing import Annotated

import typer

from microgym import __version__
from microgym.cli import (
    check,
    compare,
    demo,
    leaderboard,
    list_names,
    new,
    reproduce,
    run,
    train,
    tune,
)
from microgym.data.errors import InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Microgrid environments, with optimisation baselines and a proved bound."""


for _command in (
    demo.demo,
    leaderboard.leaderboard,
    compare.compare,
    list_names.list_names,
    run.run,
    train.train,
    tune.tune,
    reproduce.reproduce,
    new.new,
    check.check,
):
    app.command(_command.__name__.removesuffix("_names"))(_command)


def _show_each_warning_once() -> None:
    """A command builds many environments, and each warns of the same data."""
    shown: set[str] = set()

    def worded(message: Warning | str, *_: object, **__: object) -> str:
        text = "" if str(message) in shown else f"Warning: {message}\n"
        shown.add(str(message))
        return text

    warnings.formatwarning = worded


def main() -> None:
    """Run the command, with a message and no traceback for bad input."""
    _show_each_warning_once()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a name may not fit the terminal's code page
    try:
        app()
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
