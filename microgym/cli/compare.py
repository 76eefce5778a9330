"""The command `microgym compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

from microgym.cli.shared import Force

_Label = Annotated[
    str, typer.Argument(help="A row's label, or LABEL=POLICY if that policy has moved.")
]


def compare(
    folder: Annotated[str, typer.Argument(help='A leaderboard\'s folder, or "published".')],
    first: _Label,
    second: _Label,
    out: Annotated[Path, typer.Option(help="Folder for the figures and their numbers.")],
    scenario: Annotated[
        str | None, typer.Option(help="Needed if there are several, or if it is your own file.")
    ] = None,
    track: Annotated[str, typer.Option(help="As for the leaderboard.")] = "main",
    at: Annotated[
        list[str] | None, typer.Option(help="In a sweep, KEY=VALUE; repeat it for a second key.")
    ] = None,
    shown: Annotated[int, typer.Option(min=1, help="Episodes to show side by side.")] = 3,
    format: Annotated[str, typer.Option(help='"pdf" or "svg".')] = "pdf",
    force: Force = False,
) -> None:
    """Replay two policies of a leaderboard, and show where the first costs more than the second."""
    from microgym.leaderboard import comparison
    from microgym.leaderboard.report.tables import number
    from microgym.leaderboard.report.terminal import progress_bars, text_table
    from microgym.leaderboard.run.beside import Beside
    from microgym.leaderboard.run.sweep import sweep_of

    known, labels, policies = Beside(folder).labels, [], dict[str, str]()
    for given in (first, second):
        label = max((e for e in known if f"{given}=".startswith(f"{e}=")), key=len, default=given)
        labels.append(label)
        policies |= {label: given[len(label) + 1 :]} if label != given else {}
    options: dict[str, Any] = {
        "scenario": scenario,
        "track": track,
        "at": {key: values[-1] for key, values in sweep_of(at or ()).items()},
        "policies": policies,
        "format": format,
    }
    with progress_bars() as show:
        found = comparison.compare(
            folder,
            labels[0],
            labels[1],
            out,
            **options,
            n_shown=shown,
            force=force,
            on_progress=show,
        )
    rows = [
        [
            row.item,
            *(
                number(e, 2)
                for e in (row.first, row.second, row.difference, row.high - row.difference)
            ),
        ]
        for row in found.by_item.itertuples()
    ]
    title = f"{found.title}, in {found.currency} a day"
    Console().print(text_table(title, ["item", *labels, "difference", "± 95%"], rows))
    print(f"The figures and their numbers are in {out}.")
