"""The experiments on `reserve`. Outages are rare, so seeds with and without one are weighed."""

from functools import partial

import numpy as np
import pandas as pd

from microgym.baselines.papers.lei2019.parameters import BilayerParameters
from microgym.baselines.papers.lei2019.schedule import Schedule
from microgym.data.clock import STEP_HOURS
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.envs.record.episode import Episode
from microgym.policies.rollouts import rollout
from microgym.reproduce.variants import Keys, first_view, paper_env

SCENARIO, METHOD, FIXED = "reserve", "bilayer-reserve", "fixed-reserve"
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


def _with_large_battery(keys: Keys) -> None:
    keys["microgrid"][0]["battery"][0]["capacity_kwh"] *= 10


def measures(episode: Episode) -> pd.Series:
    """The paper's costs and indices of one episode."""
    metrics, ledger = episode.metrics, episode.ledger
    own = {"cost": episode.cost, "risk_cost": ledger["unserved"] + ledger["spill"]}
    own |= {"fuel_cost": ledger["fuel"] + ledger["maintenance"], "exchange_cost": ledger["grid"]}
    own["exchanged_kwh"] = episode.steps["grid.kw"].abs().sum() * STEP_HOURS
    own |= {name: metrics[name] for name in ("schedule_cost", "tracking_cost", "adjustment_cost")}
    own["dispatch_cost"] = own["tracking_cost"] + own["adjustment_cost"] + own["risk_cost"]
    own |= {name: 1e4 * metrics[name] for name in ("fopp", "lnsp", "pnup")}
    # Eq. 32 counts any gap beyond the reserve as lost, although the tie line takes it.
    beyond_kw = episode.steps["grid.kw"] - episode.steps["grid.nomination"]
    share = 1e4 * STEP_HOURS / metrics["demand_kwh"]
    own["printed_lnsp"] = own["lnsp"] + share * beyond_kw.clip(lower=0).sum()
    own["printed_pnup"] = own["pnup"] - share * beyond_kw.clip(upper=0).sum()
    energies = ("up_needed_kwh", "down_needed_kwh", "up_reserve_kwh", "down_reserve_kwh")
    return pd.Series(own | {name: metrics[name] for name in (*energies, "outage_hours")})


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
        self._roomy = paper_env(SCENARIO, _with_large_battery)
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
        for factor, policy in ((1, METHOD), (1, FIXED), (0, METHOD), (2, METHOD)):
            env = self._by_outages[factor]
            runs = [self._run(env, policy, day, each) for each in chances[factor]]
            expected = sum(chances[factor][each.seed] * measures(each) for each in runs)
            if factor == 1:
                rows["methods", policy], self.episodes[policy, day] = expected, runs[0]
            if policy == METHOD:
                rows["outages", f"rates × {factor}"] = expected
        env, calm = self._by_outages[1], self.episodes[METHOD, day]
        for policy in (METHOD, FIXED):
            rows["calm", policy] = measures(self.episodes[policy, day])
        for case, (each, policy) in {
            "fixed at 15%": (env, f"{FIXED},reserve_share=0.15"),
            "sized, loose": (env, f"{METHOD},lost_share=0.01"),
            "sized, with recovery": (env, f"{METHOD},recovery_hours=0.5"),
            "sized, large battery": (self._roomy, METHOD),
            "sized, large battery, tight": (
                self._roomy,
                f"{METHOD},lost_share=0.0002,unused_share=0.0002",
            ),
        }.items():
            rows["calm", case] = measures(self._run(each, policy, day, calm.seed))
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
