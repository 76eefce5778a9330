"""A policy that reads forecasts, speaks in kW and sets the balancing rule."""

import gymnasium
import numpy as np

import microgym


class BuyLowSellHigh(microgym.Policy):
    def plan(self, view):
        if view.step > 0:
            return None
        # The community's battery, not the grid, covers the first 20 kW beyond the nomination.
        first = microgym.Response(rank=-1, band_kw=20)
        return microgym.Plan(balancing={"community_battery": microgym.Balancing(up=first)})

    def act(self, view):
        cheap, dear = np.quantile(view.forecast.buy_price, [0.15, 0.85])
        direction = int(view.sell_price > dear) - int(view.buy_price < cheap)
        setpoints = {
            f"{each.name}.power": direction * each.power_kw for each in view.layout.batteries
        }
        for unit in view.layout.generators:
            if view.sell_price > unit.fuel_cost:
                setpoints[f"{unit.name}.power"] = unit.max_kw
        return view.encode(setpoints)


env = gymnasium.make("microgym/Community-v0", split="validation")
day = env.unwrapped.dates[0]
episode = microgym.rollout(env, BuyLowSellHigh(), day=day, seed=0)
print(f"cost {episode.cost:.2f}, bound {microgym.lower_bound(env, day=day, seed=0):.2f}")
print(episode.ledger)
