"""Draw the shipped values of `community` for the manual: `python scripts/plot_values.py`."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

import microgym
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.envs.record.plots import STYLE, to_png
from microgym.policies.fitted.policy import Fitted
from microgym.policies.fitted.step.hooks import valued_devices

PICTURE = Path(__file__).parents[1] / "docs" / "methods" / "fitted-value.png"
DEVICES = {
    "community_battery": ("stored energy, kWh", "AUD per kWh"),
    "community_turbine": ("output, kW", "AUD per kW"),
}


def main() -> None:
    env = MicrogridEnv("community", split="validation")
    env.reset(seed=0, options={"day": (day := env.dates[20])})
    policy = Fitted(microgym.make_policy("fitted-value").weights_for(env), simulator_of(env))
    work, prices, levels, values = policy.dispatcher.works[0], [], [], []
    for _ in range(288):
        prices.append(env.view().buy_price)
        env.step(policy.decide()[0])
        levels.append(work.levels["level"].copy())
        values.append(np.where(work.levels["is_valued"][:, None], work.values, np.nan))
    names = [device.name for device in valued_devices(simulator_of(env).setup)]
    hours = np.arange(289) / 12
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(8, 6), layout="constrained")
        top, *panels = figure.subplots(3, sharex=True, height_ratios=[1, 2, 2])
        top.stairs(prices, hours, color="black", baseline=None)
        top.set(title=f"community on {day}", ylabel="price, AUD/kWh")
        for panel, (name, (level, unit)) in zip(panels, DEVICES.items(), strict=True):
            row = names.index(name)
            mesh = panel.pcolormesh(
                hours, policy.dispatcher.fit.knots[row], np.array(values)[:, row].T
            )
            panel.plot(hours[:-1], np.array(levels)[:, row], color="red", label="its level")
            panel.set(ylabel=f"{name}\n{level}")
            figure.colorbar(mesh, label=f"marginal value, {unit}")
        panels[0].legend()
        panels[-1].set(xlabel="hour", xticks=range(0, 25, 6))
    PICTURE.write_bytes(to_png(figure))


if __name__ == "__main__":
    main()
