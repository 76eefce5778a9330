"""Run one episode for a leaderboard, and turn whatever happens into a result."""

import math
import random
import sys
import time
import traceback
import warnings
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np

from microgym.baselines.bound.hindsight import Oracle, solve_hindsight
from microgym.baselines.rule.policy import Rule
from microgym.compiled.noise import stream_key
from microgym.data.clock import STEPS_PER_DAY
from microgym.data.errors import InputError
from microgym.data.series.sessions import inherited_kwh
from microgym.data.system.devices import KINDS
from microgym.data.system.devices.load import Load
from microgym.data.system.schema import components
from microgym.envs.assembly.days import n_days
from microgym.envs.base import simulator_of
from microgym.envs.env import MicrogridEnv
from microgym.envs.kernel.hooks import total
from microgym.envs.record.episode import Episode
from microgym.envs.record.metrics import supplies_kw
from microgym.leaderboard.run.env_config import EnvConfig
from microgym.leaderboard.run.policies import PolicySpec
from microgym.leaderboard.store.bounds import KeptBound
from microgym.leaderboard.store.records import RULE, Result, Task
from microgym.leaderboard.store.results import difference
from microgym.policies.catalogue import CAUSAL_BOUND, ORACLE
from microgym.policies.causal import causal_bound
from microgym.policies.file_watch import watching
from microgym.policies.imported import Reference
from microgym.policies.rollouts import timed_rollout

TIMED_OUT = "timed out: the day did not end within"
_STEPS_SHOWN_AS_ONE = 3
_PACKAGE = Path(__file__).parents[2]


@dataclass(frozen=True)
class Trial:
    """One policy on one day of a task."""

    config: EnvConfig
    task: Task
    spec: PolicySpec
    day: str
    timeout_s: float
    draw: int = 0

    @property
    def limit_s(self) -> float:
        """The two ends of the scale have no limit, as every row needs them."""
        return (
            math.inf
            if self.spec.hash in (RULE, ORACLE)
            else self.timeout_s * n_days(self.day, self.task.episode_days)
        )

    def with_policy(self, policy: Any) -> Self:
        """The same trial with another form of its policy."""
        return replace(self, spec=replace(self.spec, policy=policy))

    def result(self, **fields: Any) -> Result:
        """Its result, with these fields."""
        scenario, track = self.task.key
        return Result(
            scenario=scenario,
            track=track,
            hash=self.spec.hash,
            day=self.day,
            draw=self.draw,
            **fields,
        )

    def timed_out(self) -> Result:
        """Its result if it ran out of time."""
        return self.result(
            failure=f"{TIMED_OUT} {self.timeout_s:g} s; raise --timeout if it is slow"
        )


def checked_env(trial: Trial) -> MicrogridEnv:
    """Build a trial's environment, and fit its error model so that no policy pays the time."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they were given as the task was described
        env = trial.config.build()
    if what := difference(trial.task, trial.config.task(env, [trial.day])):
        raise InputError(f"{trial.task.title} has another {what} than when the command began")
    env.reset(seed=0)
    view = env.view()
    if trial.spec.hash == RULE:  # it compiles on its first use, which is no part of a decision
        Rule().prepare(view)
    return env


def run_trial(trial: Trial, env: MicrogridEnv) -> Result:
    """Run the episode, unless it is a kept bound. An error of the policy is a failed result."""
    if trial.spec.hash != ORACLE:
        return _run(trial, env)
    kept = KeptBound(trial.task, env, trial.day, trial.draw)
    if known := kept.read():
        return known
    if not (result := _run(trial, env)).failure:
        kept.write(result)
    return result


def _run(trial: Trial, env: MicrogridEnv) -> Result:
    policy, seed, scale = trial.spec.policy, trial.task.seed + trial.draw, {}
    is_shown = (trial.day, trial.draw) == (trial.task.shown_day, 0)
    started_s, solving_s = time.perf_counter(), 0.0
    try:
        if trial.spec.hash == CAUSAL_BOUND:
            cost = causal_bound(env, trial.day, seed)
            return trial.result(cost=cost, seconds=round(time.perf_counter() - started_s, 3))
        if trial.spec.hash == ORACLE:
            hindsight = solve_hindsight(env, trial.day, seed)
            policy, solving_s = Oracle(hindsight), time.perf_counter() - started_s
            scale = {"bound": hindsight.bound, "tolerance": hindsight.tolerance}
        is_imported = isinstance(policy, Reference)
        files = policy.read_later if is_imported else {}
        with watching(files) if is_imported else nullcontext():
            episode, deciding_s = seeded_rollout(env, policy, trial.day, seed)
        return trial.result(
            cost=episode.cost,
            **scale,
            decision_ms=float(f"{1e3 * (solving_s + deciding_s) / len(episode.steps):.4g}"),
            seconds=round(time.perf_counter() - started_s, 3),
            day_costs=_day_costs(episode, n_days(trial.day, trial.task.episode_days)),
            ledger={item: cost for item, cost in episode.ledger.items() if cost},
            metrics={
                str(name): float(value)
                for name, value in (episode.metrics | _carried(episode, env)).items()
                if isinstance(value, Real) and math.isfinite(value)
            },
            own_metrics=list(map(str, episode.own_metrics)),
            dispatch=_dispatch(episode) if is_shown else {},
            files=files,
        )
    except (Exception, SystemExit) as error:
        return trial.result(failure=describe(error))


def _day_costs(episode: Episode, count: int) -> list[float]:
    """None for a single day. A month's last day takes up its clock change."""
    costs = episode.steps[[f"cost.{item}" for item in episode.ledger]].to_numpy().sum(axis=1)
    days = np.split(costs, STEPS_PER_DAY * np.arange(1, count))
    return [float(each.sum()) for each in days if count > 1]


def _carried(episode: Episode, env: MicrogridEnv) -> dict[str, float]:
    """The cost of the charging that it passed on to the next episode, less what it took over."""
    if "deferred_kwh" not in episode.metrics:
        return {}
    setup = simulator_of(env).setup
    taken_kwh = inherited_kwh(setup.sessions, setup.days.start(episode.day)[1])
    used_kwh = episode.metrics["demand_kwh"] + episode.metrics["charged_kwh"]
    # The price at the midnight between them. An island has none, so its mean cost stands in.
    prices = episode.steps.get("grid.buy_price", [episode.cost / max(used_kwh, 1.0)])
    return {"carried_cost": prices[0] * (episode.metrics["deferred_kwh"] - taken_kwh)}


def describe(error: BaseException) -> str:
    """An error in one line, with the last line of the user's own code that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        f" ({Path(frame.filename).name}, line {frame.lineno})"
        for frame in frames
        if "site-packages" not in frame.filename and _PACKAGE not in Path(frame.filename).parents
    ]
    text = " ".join(f"{type(error).__name__}: {error}".split())[:500]
    return text.encode(errors="replace").decode() + (own[-1] if own else "")


def seeded_rollout(env: MicrogridEnv, policy: Any, day: str, seed: int) -> tuple[Episode, float]:
    """`timed_rollout`, in which a policy that uses the global generators always acts alike."""
    key = int(stream_key("global", day, seed)) % 2**32
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(key)
        np.random.seed(key)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            restore.enter_context(torch.random.fork_rng(devices=[]))
            torch.default_generator.manual_seed(key)
        return timed_rollout(env, policy, day, seed)


def _dispatch(episode: Episode) -> dict[str, list[float]]:
    """The system's first day, in quarters of an hour. All but the last three are injections."""
    steps, system = episode.steps[:STEPS_PER_DAY], episode.system
    members = components(system, *KINDS)
    series = supplies_kw(steps, members) | {"curtailed": total(steps, members, "curtailed")}
    for name in ("unserved", "dumped", "losses"):
        series[name] = steps.filter(regex=rf"\.{name}\.kw$").to_numpy(float).sum(axis=1)
    series["stored"] = total(steps, members, "kwh")
    series["price"] = total(steps, members, "buy_price")
    series["demand"] = series["curtailed"] - total(steps, components(system, Load))
    return {
        name: [
            float(f"{mean:.4g}")
            for mean in values.reshape(-1, _STEPS_SHOWN_AS_ONE).mean(axis=1).round(5)
        ]
        for name, values in series.items()
        if name == "demand" or np.abs(values).max() > 1e-4
    }
