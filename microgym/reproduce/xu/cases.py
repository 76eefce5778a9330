"""The experiments on `dc-cluster`: plans, runs in the simulator, and runs under chosen errors."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from microgym.baselines.model.cone_network import ConeNetwork
from microgym.baselines.papers.xu2021.admm import Admm
from microgym.baselines.papers.xu2021.cluster import Cluster
from microgym.baselines.papers.xu2021.parameters import AdmmParameters, RobustParameters
from microgym.baselines.papers.xu2021.policy import Robust
from microgym.baselines.papers.xu2021.schedule import Schedule
from microgym.baselines.solver.form import Solution
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.env import MicrogridEnv
from microgym.envs.plan import Plan
from microgym.envs.record.episode import Episode
from microgym.envs.view import View
from microgym.policies.rollouts import rollout
from microgym.reproduce.variants import Keys, first_view, paper_env
from microgym.reproduce.xu.chosen_errors import StressedEnv
from microgym.reproduce.xu.converters import Order

SCENARIO = "dc-cluster"
PV_BOUNDS = (0.0, 0.1, 0.2, 0.3, 0.4)
HARMS = ("fallbacks", "slack_hours", "unserved_kwh", "off_schedule_kwh")

_PRINTED = {"coverage": 1, "ramped_setpoints": False}
_GUARANTEED = {"coverage": 1, "cumulative_energy": True, "step_bands": True, "cutoff": 0}
_ONE_PLAN = {"replan_hours": 24}
# Each form's parameters, and the factor on the paper's error bounds.
FORMS = {
    "as printed, one plan": (_PRINTED | _ONE_PLAN, 1.0),
    "as printed, hourly": (_PRINTED, 1.0),
    "guaranteed, hourly": (_GUARANTEED, 1.0),
    "guaranteed, one plan": (_GUARANTEED | _ONE_PLAN, 1.0),
    "guaranteed, one plan, 2%": (_GUARANTEED | _ONE_PLAN, 0.2),
}


def _network(cluster: Cluster | None) -> tuple[ConeNetwork, Solution]:
    assert cluster and cluster.operator and cluster.operator.network
    return cluster.operator.network, cluster.operator.solution


def central_cost(env: MicrogridEnv, day: str, seed: int) -> float:
    """The planned cost of one day, solved in one piece."""
    view = first_view(env, day, seed)
    return Cluster(view, RobustParameters.model_validate(_PRINTED | _ONE_PLAN)).schedule(view)


@dataclass(frozen=True)
class DayAhead:
    """The paper's plan: one for the whole day, in the form as printed, by ADMM."""

    cost: float
    central_cost: float
    history: pd.DataFrame
    schedules: dict[str, Schedule]
    voltage_pu: dict[str, Floats]
    invented_kw: float

    @classmethod
    def solve(cls, env: MicrogridEnv, day: str, seed: int) -> Self:
        """Plan one day by ADMM, in the paper's printed form."""
        view = first_view(env, day, seed)
        parameters = AdmmParameters.model_validate(_PRINTED | _ONE_PLAN)
        cluster = Cluster(view, parameters)
        cost, (network, solution) = cluster.schedule(view), _network(cluster)
        assert isinstance(cluster.solver, Admm)
        history = pd.DataFrame(cluster.solver.history)
        return cls(
            cost,
            central_cost(env, day, seed),
            history.set_axis(pd.RangeIndex(1, len(history) + 1, name="iteration")),
            {each.area.name: Schedule(each, parameters) for each in cluster.locals},
            network.voltage_pu(solution),
            float(network.invented_kw(solution).max()),
        )

    @property
    def gap(self) -> float:
        """From the central cost, in per cent."""
        return 100 * abs(self.cost / self.central_cost - 1)

    @property
    def day_import_kwh(self) -> float:
        """From 05:00 to 18:00."""
        hub = self.schedules["mg1"]
        return float(hub.mean_kw[hub.names.index("grid"), 5:18].sum())

    def export_kw(self, name: str) -> Floats:
        """A microgrid's planned export in each hour."""
        return self.schedules[name].setpoints[f"{name}.export"][::STEPS_PER_HOUR]

    def order(self, name: str, hour: int, error_kw: float = 0.0) -> Order:
        """What a microgrid's converters are told in one hour, under this forecast error."""
        own = self.schedules[name]
        set_kw = own.mean_kw[:, hour]
        return Order(set_kw, own.gains[:, hour], set_kw.sum() + error_kw)


class _Watched(Robust):
    """Keeps each hour's planned voltages, and each step's droop."""

    def reset(self) -> None:
        """Forget the last episode and what was noted of it."""
        super().reset()
        self.planned_pu: list[dict[str, float]] = []
        self.droops_v: list[dict[str, float]] = []

    def plan(self, view: View) -> Plan | None:
        """Plan as the method does, and note the voltages that it expects."""
        plan = super().plan(view)
        self.droops_v += [dict(self.droop_v)] if view.step else []
        if plan:
            network, solution = _network(self.cluster)
            self.planned_pu.append({bus: pu[0] for bus, pu in network.voltage_pu(solution).items()})
        return plan


@dataclass(frozen=True)
class Run:
    """The policy, with the paper's error set and errors drawn within it."""

    episode: Episode
    planned_pu: pd.DataFrame  # (steps, buses)
    droop_v: pd.DataFrame  # (steps but the last, microgrids)

    @classmethod
    def of(cls, env: MicrogridEnv, day: str, seed: int) -> Self:
        """Run the method on this day and seed."""
        policy = _Watched(AdmmParameters(coverage=1))
        episode = rollout(env, policy, day, seed)
        planned_pu = pd.DataFrame(
            [hour for hour in policy.planned_pu for _ in range(STEPS_PER_HOUR)]
        )
        return cls(episode, planned_pu, pd.DataFrame(policy.droops_v))

    def voltage_pu(self) -> pd.DataFrame:
        """The simulated voltage of each planned bus in each step."""
        steps = self.episode.steps
        return pd.DataFrame({bus: steps[f"exchange.{bus}.pu"] for bus in self.planned_pu})


def _with_pv_bound(bound: float, keys: Keys) -> None:
    for plant in (plant for site in keys["microgrid"] for plant in site["renewable"]):
        keys["series"][plant["series"]]["error"]["share"] = bound


def with_free_generator(keys: Keys) -> None:
    """The generator of mg1 has twice its size, and no limit on its ramps."""
    unit = keys["microgrid"][0]["generator"][0]
    unit.update(max_kw=2 * unit["max_kw"], ramp_up_kw_per_min=None, ramp_down_kw_per_min=None)


def envs_by_pv_bound() -> dict[float, MicrogridEnv]:
    """An environment for each bound on the PV error that the paper tries."""
    return {bound: paper_env(SCENARIO, partial(_with_pv_bound, bound)) for bound in PV_BOUNDS}


class Stresses:
    """Each form through days spent at the corners of the error set."""

    def __init__(self) -> None:
        scales = {scale for _, scale in FORMS.values()}
        self._envs = {s: StressedEnv(SCENARIO, split="validation", error_scale=s) for s in scales}

    def run(self, day: str, seed: int) -> list[dict[str, object]]:
        """Run each form at each corner on one day, and give a row for each."""
        flips = np.random.default_rng(seed).choice([-1.0, 1.0], (STEPS_PER_DAY, 1))
        corners: dict[str, Floats | float] = {"short": 1.0, "long": -1.0, "flipping": flips}
        rows: list[dict[str, object]] = []
        for form, (settings, scale) in FORMS.items():
            env, policy = self._envs[scale], Robust(RobustParameters.model_validate(settings))
            for name, errors in corners.items():
                env.errors = errors
                episode = rollout(env, policy, day, seed)
                kept = {each: episode.metrics[each] for each in HARMS}
                rows.append({"form": form, "error": name, "day": day, **kept})
        return rows
