"""Draw the shipped learners' curves for the manual: `python scripts/plot_curves.py`."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

import microgym
from microgym.data.shipped import MAIN_SCENARIOS
from microgym.envs.env import MicrogridEnv
from microgym.envs.record.plots import STYLE, to_png
from microgym.policies.shipped import FOLDER, SETPOINTS
from microgym.policies.training.rounds import validation_days
from microgym.policies.weights import Weights

PICTURE = Path(__file__).parents[1] / "results" / "learning.png"
ROWS = (
    ("ppo", "sac", "imitation", "mappo", "hierarchical-ppo"),
    ("ppo-setpoints", "sac-setpoints", "mappo-setpoints"),
)
LOWEST_SHARE = 0.3  # of the rule's cost: a greater loss is off the chart
COLOURS = {"ppo": "#0072B2", "sac": "#D55E00", "imitation": "#009E73", "mappo": "#CC79A7"}
COLOURS["hierarchical-ppo"] = "#E69F00"


def mean_cost(env: MicrogridEnv, policy: str) -> float:
    """On the episodes that training validates on."""
    days = enumerate(validation_days(env.dates, 1))
    return float(np.mean([microgym.rollout(env, policy, day, seed).cost for seed, day in days]))


def draw(axes, scenario: str, names: tuple[str, ...], rule: float, merit: float) -> None:
    axes.axhline(0, color="grey", linewidth=0.8, label="rule")
    axes.axhline(rule - merit, color="grey", linewidth=0.8, linestyle="--", label="merit-order")
    for name in names:
        colour = COLOURS[name.removesuffix(SETPOINTS)]
        files = sorted((FOLDER / scenario).glob(f"{name}-[0-9].safetensors"))
        if curves := [Weights.load(file).record["curve"] for file in files]:
            # Untrained set-points are far off the scale.
            steps, costs = np.array(curves)[:, names is not ROWS[0] :].transpose(2, 0, 1)
            millions, savings = steps[0] / 1e6, rule - costs
            axes.fill_between(
                millions, savings.min(0), savings.max(0), color=colour, alpha=0.2, lw=0
            )
            axes.plot(millions, savings.mean(0), color=colour, label=name)


def main() -> None:
    with matplotlib.rc_context(STYLE):
        figure = Figure((13, 5.5), layout="constrained")
        grid = figure.subplots(len(ROWS), len(MAIN_SCENARIOS))
        for column, scenario in zip(grid.T, MAIN_SCENARIOS, strict=True):
            env = MicrogridEnv(scenario, split="validation")
            rule, merit = mean_cost(env, "rule"), mean_cost(env, "merit-order")
            for axes, names in zip(column, ROWS, strict=True):
                draw(axes, scenario, names, rule, merit)
                axes.set_ylabel(f"saving over the rule, {env.scenario.currency} a day")
            low, high = column[1].get_ylim()
            low = max(low, -LOWEST_SHARE * abs(rule))
            column[1].set_ylim(low, min(high, max(column[1].dataLim.y1, 0) - 0.05 * low))
            column[0].set_title(scenario)
            column[-1].set_xlabel("million steps")
        for axes in (*grid[:, 0], grid[0, 3]):
            axes.legend(loc="lower right")
        PICTURE.write_bytes(to_png(figure))


if __name__ == "__main__":
    main()
