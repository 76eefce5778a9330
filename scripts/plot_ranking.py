"""Draw the ranking that opens the README and the results: `python scripts/plot_ranking.py`."""

from pathlib import Path

import matplotlib
import published
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from result_tables import HEADLINE, rows_on

from microgym.data.files import write_atomically
from microgym.envs.record.plots import STYLE, to_png
from microgym.policies.catalogue import Family, family_of

PICTURE = Path(__file__).parents[1] / "docs" / "ranking.png"
COLOURS = {Family.FITTED: "#0072B2", Family.MPC: "#D55E00", Family.DEEP_RL: "#009E73"}
COLOURS[Family.SIMPLE] = "#999999"


@matplotlib.rc_context(STYLE)
def main() -> None:
    scenarios, policies = rows_on("main")
    overall = published.table("overall").set_index("policy").loc[list(HEADLINE)]
    names = overall.sort_values("score").index
    figure = Figure((10, 3), layout="constrained")
    panels = figure.subplots(1, 1 + len(scenarios), sharey=True, width_ratios=[2, *[1] * 5])
    for panel, title in zip(panels, ["Overall", *scenarios], strict=True):
        for name in names:
            row = overall.loc[name] if title == "Overall" else policies[name][title]
            bars = {"color": COLOURS[family_of(name)], "error_kw": {"lw": 0.7}}
            panel.barh(name, row.score, xerr=row.score_high - row.score, **bars)
        panel.axvline(0, color="black", lw=0.8)
        panel.set_title(title, size=9.5)
        panel.set_xlim((-10, 50) if title == "Overall" else (-35, 85))
    kinds = [Patch(color=colour, label=family) for family, colour in COLOURS.items()]
    panels[0].legend(handles=kinds, loc="lower right", frameon=False, fontsize=8)
    figure.supxlabel("Score: 0 is the rule-based controller, and 100 is perfect foresight", size=10)
    write_atomically(PICTURE, to_png(figure))


if __name__ == "__main__":
    main()
