"""The experiments behind `lei.py`. Outages are rare, so seeds with and without one are weighed."""

from functools import partial

import numpy as np
import pandas as pd

from microgym.baselines.papers.lei2019.parameters import BilayerParameters
from microgym.baselines.papers.lei2019.policy import Bilayer
from microgym.baselines.papers.lei2019.schedule import Schedule
from microgym.data.arrays import Floats, Floats32
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.envs.record.episode import Episode
from microgym.envs.view import View
from microgym.policies.rollouts import rollout
from microgym.reproduce.variants import Keys, first_view, paper_env

SCENARIO, METHOD = "reserve", "bilayer-reserve"
# Table 6: the SD of the errors of PV, wind and load, in per cent.
ERRORS = ((5, 5, 0), (10, 5, 5), (10, 10, 5), (10, 10, 10), (15, 15, 10))
VOLTAGE_COSTS = (0.5, 1.0, 1.5, 2.0, 2.5)  # Table 7
TRACKING_WEIGHTS = (0.05, 0.1, 0.15, 0.2, 0.25)  # Table 8

_N_SEEDS = 2000  # searched for outages, on each day


def _with_errors(percents: tuple[int, int, int], keys: Keys) -> None:
    names = ("sun", "wind", "household", "industry")
    for name, percent in zip(names, (*percents, percents[-1]), strict=True):
        keys["series"][name]["error"]["share"] = percent / 100


def _with_outages(factor: float, keys: Keys) -> None:
    for unit in keys["microgrid"][0]["generator"]:
        unit["outage_rate"] *= factor


def _with_voltage_cost(cost: float, keys: Keys) -> None:
    keys["microgrid"][0]["feeder"]["voltage_drop_cost"] = cost


def measures(episode: Episode) -> pd.Series:
    """The paper's costs and indices of one episode."""
    metrics, ledger = episode.metrics, episode.ledger
    own = {"cost": episode.cost, "risk_cost": ledger["unserved"] + ledger["spill"]}
    own |= {name: metrics[name] for name in ("schedule_cost", "tracking_cost", "adjustment_cost")}
    own["dispatch_cost"] = own["tracking_cost"] + own["adjustment_cost"] + own["risk_cost"]
    own |= {name: 1e4 * metrics[name] for name in ("fopp", "lnsp", "pnup")}
    energies = ("up_needed_kwh", "down_needed_kwh", "up_reserve_kwh", "down_reserve_kwh")
    return pd.Series(own | {name: metrics[name] for name in (*energies, "outage_hours")})


class _Watched(Bilayer):
    """Keeps the range of power that its generators and battery had in each step."""

    def reset(self) -> None:
        """Forget the last episode and what was noted of it."""
        super().reset()
        self.ranges_kw: list[Floats] = []

    def act(self, view: View) -> Floats32:
        """Act as the method does, and note that range."""
        assert self.dispatcher
        self.ranges_kw.append(self.dispatcher.held_range_kw)
        return super().act(view)


def forced_fopp(env: MicrogridEnv, day: str, seed: int) -> float:
    """The method's FOPP, counting only what its units could not have taken at their limits."""
    watched = _Watched(BilayerParameters())
    steps = rollout(env, watched, day, seed).steps
    held_kw = steps[["diesel.kw", "turbine.kw", "battery.kw"]].sum(axis=1)
    wanted_kw = (held_kw + steps["grid.kw"] - steps["grid.nomination"]).to_numpy()
    forced_kw = wanted_kw - np.clip(wanted_kw, *np.transpose(watched.ranges_kw))
    return float(1e4 * np.linalg.norm(forced_kw) / np.linalg.norm(steps["grid.kw"]))


def strata(env: MicrogridEnv, day: str, seed: int) -> dict[int, float]:
    """The first seed from `seed` on with no outage, and the first with one, by their chances."""
    seeds, has_outage = range(seed, seed + _N_SEEDS), []
    for each in seeds:
        env.reset(seed=each, options={"day": day})
        has_outage.append(not simulator_of(env).traces[0].in_service.all())
    kinds, firsts, counts = np.unique(has_outage, return_index=True, return_counts=True)
    return {seeds[firsts[at]]: counts[at] / _N_SEEDS for at in range(len(kinds))}


class Cases:
    """The reserve system under each outage rate and size of error that the paper tries."""

    def __init__(self) -> None:
        self._by_outages = {k: paper_env(SCENARIO, partial(_with_outages, k)) for k in (0, 1, 2)}
        self._by_errors = {
            each: paper_env(SCENARIO, partial(_with_errors, each)) for each in ERRORS
        }
        self._by_voltage_cost = {
            cost: paper_env(SCENARIO, partial(_with_voltage_cost, cost)) for cost in VOLTAGE_COSTS
        }
        self._exact = paper_env(SCENARIO, partial(_with_errors, (0, 0, 0)))
        self.dates = self._by_outages[1].dates
        self.episodes: dict[tuple[str, str], Episode] = {}  # of both methods, with no outage
        self.n_outage_runs = self.fallbacks = 0

    def _run(self, env: MicrogridEnv, policy: str, day: str, seed: int) -> Episode:
        episode = rollout(env, policy, day, seed)
        self.fallbacks += int(episode.metrics["fallbacks"])
        self.n_outage_runs += episode.metrics["outage_hours"] > 0
        return episode

    def day(self, day: str, seed: int) -> dict[tuple[str, str], pd.Series]:
        """Its measures, by study and case. The names of a study's cases sort in their order."""
        rows, chances = {}, {k: strata(env, day, seed) for k, env in self._by_outages.items()}
        for factor, policy in ((1, METHOD), (1, "fixed-reserve"), (0, METHOD), (2, METHOD)):
            env = self._by_outages[factor]
            runs = [self._run(env, policy, day, each) for each in chances[factor]]
            expected = sum(chances[factor][each.seed] * measures(each) for each in runs)
            if factor == 1:
                rows["methods", policy], self.episodes[policy, day] = expected, runs[0]
            if policy == METHOD:
                rows["outages", f"rates × {factor}"] = expected
        env, calm = self._by_outages[1], self.episodes[METHOD, day]
        rows["fopp", "1. as run"] = measures(calm)[["fopp"]]
        rows["fopp", "2. beyond all units' limits"] = pd.Series(
            {"fopp": forced_fopp(env, day, calm.seed)}
        )
        exact = self._run(self._exact, METHOD, day, calm.seed)
        rows["fopp", "3. with no forecast errors"] = measures(exact)[["fopp"]]
        for percents, each in self._by_errors.items():
            episode = calm if percents == (10, 5, 5) else self._run(each, METHOD, day, calm.seed)
            rows["errors", "PV {:02}%, wind {:02}%, load {:02}%".format(*percents)] = measures(
                episode
            )
        for weight in TRACKING_WEIGHTS:
            policy = f"{METHOD},tracking_weight={weight}"
            episode = calm if weight == 0.05 else self._run(env, policy, day, calm.seed)
            rows["tracking", f"β3 = {weight:.2f}"] = measures(episode)
        for cost, each in self._by_voltage_cost.items():
            schedule = Schedule(first_view(each, day, calm.seed), BilayerParameters())
            drop_v = schedule.network_cost / cost / 24
            rows["voltage", f"β1 = {cost}"] = pd.Series(
                {"schedule_cost": schedule.cost, "drop_v": drop_v}
            )
        return rows
