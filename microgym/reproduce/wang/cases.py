"""One day of Wang et al. 2018's cases: their day-ahead plans, and what became of them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from microgym.baselines.papers.wang2018 import day_ahead
from microgym.baselines.papers.wang2018.parameters import WangParameters
from microgym.baselines.papers.wang2018.scenario_costs import ScenarioCosts, mean_and_sd
from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS
from microgym.data.system.layout import Layout
from microgym.envs.env import MicrogridEnv
from microgym.envs.record.episode import Episode
from microgym.leaderboard.report.intervals import cvar
from microgym.policies.rollouts import rollout
from microgym.reproduce.variants import Keys, first_view, paper_env

CASE_1, CASE_2 = "case 1", "case 2"
ALL_DEVICES, NEUTRAL = "case 1, all devices", "case 2, risk-neutral"
BY_SCENARIO, FREE = "case 2, dispatch by scenario", "case 2, free commitment"
RISK_WEIGHTS = (0.0, 1.0, 2.0, 3.0, 3.6, 6.0)

POLICIES = {
    CASE_1: "uncoordinated",
    CASE_2: "mean-variance",
    ALL_DEVICES: "uncoordinated,runs_community=true",
    NEUTRAL: "mean-variance,risk_weight=0",
    BY_SCENARIO: "mean-variance,dispatch_by_scenario=true",
    FREE: "mean-variance,holds_commitment=false",
}
_N_FRESH = 2000
_TAIL = 0.05
# Tables 3 and 4: a component's devices, the column of their power, and their items in the ledger.
COMPONENTS = {
    "generators": ("generators", "kw", ["fuel", "start_stop", "maintenance"]),
    "batteries": ("batteries", "kw", ["wear", "storage_end"]),
    "controllable load": ("loads", "curtailed", ["demand_response"]),
}


def contract_env(deviation_factor: float = 0.0) -> MicrogridEnv:
    """Members trade at a fixed price (section 5.1): each hour's mean on the training days."""
    env = MicrogridEnv("community")
    prices = np.array([first_view(env, day, 0).forecast.buy_price for day in env.dates])
    price = prices.reshape(len(prices), 24, -1).mean(axis=(0, 2))

    def change(keys: Keys) -> None:
        keys["trade_price"], keys["grid"]["deviation_factor"] = price.tolist(), deviation_factor

    return paper_env("community", change)


def imbalance_cost(episode: Episode) -> float:
    """Eq. 31, less the price's error on the nominated power, which is noise with a mean of zero."""
    steps = episode.steps
    noise = (steps["grid.buy_price"] - steps["grid.buy_forecast"]) @ steps["grid.nomination"]
    return float(episode.metrics["imbalance_cost"] - noise * STEP_HOURS)


def tail_risk(costs: Floats) -> tuple[float, float]:
    """VaR and CVaR of equally likely costs: where the dearest 5% start, and their mean."""
    return float(np.sort(costs)[-max(round(_TAIL * len(costs)), 1)]), cvar(costs, _TAIL)


@dataclass(frozen=True)
class Day:
    """Each case's plan, expected costs and episode on one day."""

    layout: Layout
    plans: dict[str, day_ahead.DayAhead]  # by case
    costs: dict[str, Floats]  # by case, in fresh scenarios that no plan has seen
    mean_price: Floats  # (24,) in the same
    episodes: dict[str, Episode]  # by case
    frontier: pd.DataFrame

    @classmethod
    def run(cls, env: MicrogridEnv, day: str, seed: int) -> Self:
        """Plan and run every case on this day and seed."""
        view, parameters = first_view(env, day, seed), WangParameters()
        # These are the first draws of the policy's stream, so the plans are the policies' own.
        drawn = day_ahead.draw_scenarios(view, parameters.n_sampled)
        kept = day_ahead.kept_scenarios(view, drawn, parameters.n_kept)
        scenarios = day_ahead.draw_scenarios(view, _N_FRESH)
        lower, fresh = day_ahead.lower_level(view), ScenarioCosts(view, scenarios)
        hedged = {each: day_ahead.upper_level(view, lower, kept, each) for each in RISK_WEIGHTS}
        plans = {
            CASE_1: day_ahead.uncoordinated(view, day_ahead.price_takers(view, False)),
            CASE_2: hedged[parameters.risk_weight],
            ALL_DEVICES: day_ahead.uncoordinated(view, day_ahead.price_takers(view, True)),
            NEUTRAL: hedged[0.0],
            BY_SCENARIO: day_ahead.upper_level(view, lower, kept, 0.0, True),
            FREE: hedged[parameters.risk_weight],
        }
        both = ScenarioCosts(view, kept), fresh
        frontier = [
            np.ravel([mean_and_sd(plan.costs(own), own.chance) for own in both])
            for plan in hedged.values()
        ]
        return cls(
            view.layout,
            plans,
            {case: plan.costs(fresh) for case, plan in plans.items()},
            scenarios.buy_price.mean(axis=0),
            {case: rollout(env, policy, day, seed) for case, policy in POLICIES.items()},
            pd.DataFrame(
                frontier,
                pd.Index(RISK_WEIGHTS, name="risk_weight"),
                ["planned_mean", "planned_sd", "fresh_mean", "fresh_sd"],
            ),
        )

    def planned_kw(self, case: str, component: str, microgrids: list[str] | None = None) -> Floats:
        """The hourly power that a case planned for one component."""
        names = {each.name for each in getattr(self.layout, COMPONENTS[component][0])}
        powers_kw = [
            power_kw
            for microgrid, schedule in self.plans[case].schedules.items()
            for name, power_kw in schedule.power_kw.items()
            if name in names and microgrid in (microgrids or [microgrid])
        ]
        return sum(powers_kw, np.zeros(24))

    def measures(self, case: str) -> dict[str, float]:
        """The paper's measures of one case."""
        costs, episode, plan = self.costs[case], self.episodes[case], self.plans[case]
        members = [each for name, each in plan.schedules.items() if name != "community"]
        return {
            "mean": costs.mean(),
            "sd": costs.std(),
            **dict(zip(("var", "cvar"), tail_risk(costs), strict=True)),
            "net": episode.cost,
            "imbalance_cost": imbalance_cost(episode),
            "planned_sold_kwh": -plan.import_kw.sum(),
            "members_sold_kwh": sum(each.sold_kw.sum() for each in members),
            "generated_kwh": self.planned_kw(case, "generators").sum(),
            "curtailed_kwh": self.planned_kw(case, "controllable load").sum(),
            "storage_gain": (self.mean_price - self.mean_price.mean())
            @ self.planned_kw(case, "batteries"),
            "fallbacks": episode.metrics["fallbacks"],
        }

    def components(self, case: str) -> pd.DataFrame:
        """Each component's own cost less the market's price for its power."""
        episode, schedules = self.episodes[case], self.plans[case].schedules.values()
        own_cost = {name: cost for each in schedules for name, cost in each.costs.items()}
        table = pd.DataFrame(index=pd.Index(["expected", "net"], name="cost"))
        for component, (kind, column, items) in COMPONENTS.items():
            names = [each.name for each in getattr(self.layout, kind)]
            power_kw = episode.steps[[f"{name}.{column}" for name in names]].sum(axis=1)
            table[component] = [
                sum(own_cost.get(name, 0.0) for name in names)
                - self.mean_price @ self.planned_kw(case, component),
                sum(episode.ledger[item] for item in items)
                - episode.steps["grid.buy_price"] @ power_kw * STEP_HOURS,
            ]
        table["total"] = table.sum(axis=1)
        table["load and renewables"] = [self.costs[case].mean(), episode.cost] - table["total"]
        table.loc["imbalance"] = table.loc["net"] - table.loc["expected"]
        return table.loc[["expected", "imbalance", "net"]]
