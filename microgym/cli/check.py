"""The command `microgym check`."""

from rich.console import Console

from microgym.cli.shared import Force, Out, ScenarioName

_SERIES_FILE = "series.png"


def check(scenario: ScenarioName, out: Out = None, force: Force = False) -> None:
    """Validate a scenario, show what was understood of it, and plot its series."""
    from microgym.cli.overview import Overview
    from microgym.data.files import write_atomically
    from microgym.envs.record.plots import to_png
    from microgym.leaderboard.store.folders import results_folder

    overview = Overview(scenario)
    overview.show(Console())
    with results_folder(out, f"{overview.scenario.name}-check", [_SERIES_FILE], force) as folder:
        write_atomically(folder / _SERIES_FILE, to_png(overview.plot()))
    print(f"The plot is {folder / _SERIES_FILE}")
