"""Milliseconds for a decision of each kind of policy, and of `mpc` built anew at every step.

A decision is the view, `plan` and `act`, as the leaderboard times them. The mean over a day
includes building the models, the nomination at midnight and the commitment on each hour.
"""

import statistics
import time

import gymnasium
from output import print_table
from reference import print_reference, reference_speed

import microgym
from microgym.baselines.mpc.holding import Holding
from microgym.baselines.mpc.parameters import MpcParameters
from microgym.baselines.mpc.rolling import GAP
from microgym.baselines.solver.form import compiled_forms
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.shipped import BUNDLED, MAIN_SCENARIOS
from microgym.policies.catalogue import NAMED
from microgym.policies.rollouts import timed_rollout

DAYS = slice(9, None, 19)  # three validation days
POLICIES = ("fitted-value", "ppo", "rule", "value-mpc", "mpc", "stochastic-mpc")
OWN_METHOD = {
    e.tuned_on: name.removesuffix("-tuned") for name, e in NAMED.items() if "-tuned" in name
}


def decision_ms(env: gymnasium.Env, policy: str, day: str) -> float:
    return 1e3 * timed_rollout(env, policy, day, 0)[1] / STEPS_PER_DAY


def against_rebuilding(env, day: str) -> None:
    env.reset(seed=0, options={"day": day})
    first, policy = env.view(), microgym.make_policy("mpc")
    rebuilt_s, differences = 0.0, ([], [])
    for step in range(STEPS_PER_DAY):
        if (plan := policy.plan(env.view())) is not None:
            env.submit(plan)
        view = env.view()
        action = policy.act(view)
        compiled_forms.clear()
        started_s = time.perf_counter()
        rebuilt = Holding(first, True, MpcParameters())
        cost = rebuilt.solve(view).cost
        rebuilt_s += time.perf_counter() - started_s
        difference = abs(cost - policy._rolling.solve(view).cost) / rebuilt.dispatch.typical_cost
        differences[step % STEPS_PER_HOUR == 0].append(difference)
        env.step(action)
    decision_ms(env, "mpc", day)  # to compile again what was cleared
    ratio = 1e3 * rebuilt_s / STEPS_PER_DAY / decision_ms(env, "mpc", day)
    print(
        f"\nOn `{env.scenario.name}`, building the problem of `mpc` anew at every step takes "
        f"{ratio:.0f} times as long as updating it.\nThe two objectives differ by at most "
        f"{max(differences[0]):.0e} of the typical cost, or by {max(differences[1]):.0e} on the "
        f"hour,\nwhere commitment is solved to {GAP:.0e}."
    )


def main() -> None:
    envs = [gymnasium.make(BUNDLED[name], split="validation").unwrapped for name in MAIN_SCENARIOS]
    columns, speeds = [], []
    for env in envs:
        policies = [*POLICIES, OWN_METHOD[env.scenario.name]]
        # Taking turns spreads any change in the machine's load. The first day only compiles.
        _, *rounds = (
            [*(decision_ms(env, policy, day) for policy in policies), reference_speed()]
            for day in (env.dates[0], *env.dates[DAYS])
        )
        *means_ms, speed = map(statistics.mean, zip(*rounds, strict=True))
        columns.append([f"{float(f'{mean_ms:.2g}'):g}" for mean_ms in means_ms])
        speeds.append(speed)
    labels = [*(f"`{name}`" for name in POLICIES), "Its paper's method"]
    headers = ["Milliseconds", *(f"`{name}`" for name in MAIN_SCENARIOS)]
    print_table(headers, zip(labels, *columns, strict=True))
    print_reference(speeds)
    against_rebuilding(envs[0], envs[0].dates[0])
