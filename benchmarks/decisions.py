"""Milliseconds for a decision of `mpc`, of the learned policies, and of `mpc` built anew.

A decision is the view, `plan` and `act`. The mean over a day includes building the models, the
nomination at midnight and the commitment on each hour.
"""

import statistics
import time

import gymnasium
from reference import REFERENCE, reference_speed

import microgym
from microgym.baselines.mpc.rolling import GAP, Rolling
from microgym.baselines.solver.form import compiled_forms
from microgym.data.shipped import BUNDLED
from microgym.policies.controllers import resolve

DAYS = slice(4, None, 8)  # seven validation days
MAIN = ("community", "islanded", "dc-cluster", "reserve", "demand-response")


def decision_ms(env, day: str, name: str = "mpc") -> float:
    policy, spent_s = resolve(name, env), 0.0
    env.reset(seed=0, options={"day": day})
    for _ in range(288):
        started_s, view = time.perf_counter(), env.view()
        if (plan := policy.plan(view)) is not None:
            env.submit(plan)
            view = env.view()
        action = policy.act(view)
        spent_s += time.perf_counter() - started_s
        env.step(action)
    return 1e3 * spent_s / 288


def learned_ms(env, day: str, name: str) -> float:
    """All that it does before a step: for `ppo`, the merit order's work too."""
    agent, spent_s = resolve(name, env), 0.0
    observation, _ = env.reset(seed=0, options={"day": day})
    for _ in range(288):
        started_s = time.perf_counter()
        action = agent(observation)
        spent_s += time.perf_counter() - started_s
        observation = env.step(action)[0]
    return 1e3 * spent_s / 288


def against_rebuilding(env, day: str) -> None:
    env.reset(seed=0, options={"day": day})
    first, policy = env.view(), microgym.make_policy("mpc")
    rebuilt_s, differences = 0.0, ([], [])
    for step in range(288):
        if (plan := policy.plan(env.view())) is not None:
            env.submit(plan)
        view = env.view()
        action = policy.act(view)
        compiled_forms.clear()
        started_s = time.perf_counter()
        rebuilt = Rolling(first)
        cost = rebuilt.solve(view).cost
        rebuilt_s += time.perf_counter() - started_s
        difference = abs(cost - policy._rolling.solve(view).cost) / rebuilt.dispatch.typical_cost
        differences[step % 12 == 0].append(difference)
        env.step(action)
    decision_ms(env, day)  # to compile again what was cleared
    rebuilt_ms, kept_ms = 1e3 * rebuilt_s / 288, decision_ms(env, day)
    print(f"  rebuilt at every step {rebuilt_ms:.1f} ms, {rebuilt_ms / kept_ms:.1f} x as long")
    print(
        f"  objectives differ by at most {max(differences[0]):.0e} of the typical cost; on the "
        f"hour {max(differences[1]):.0e}, where commitment is solved to {GAP:.0e}"
    )


def compare(env, measure, name: str, rival: str, days: list[str]) -> None:
    measure(env, env.dates[0], name)  # so that it is compiled
    pairs = [(measure(env, day, name), decision_ms(env, day, rival)) for day in days]
    own_ms, rival_ms = map(statistics.mean, zip(*pairs, strict=True))
    print(f"  {name} {own_ms:.3f} ms, 1/{rival_ms / own_ms:.1f} of {rival}'s {rival_ms:.2f} ms")


def main() -> None:
    for scenario in MAIN:
        env = gymnasium.make(BUNDLED[scenario], split="validation").unwrapped
        decision_ms(env, env.dates[0])  # imports, and the fit of the error model
        compiled_forms.clear()
        first_ms = decision_ms(env, env.dates[0])
        runs = [(decision_ms(env, day), reference_speed()) for day in env.dates[DAYS]]
        mean_ms, most_ms = statistics.mean(ms for ms, _ in runs), max(ms for ms, _ in runs)
        n_steps = statistics.mean(ms / 1e3 * speed for ms, speed in runs)
        print(
            f"{scenario:16}{mean_ms:6.2f} ms, on the slowest day {most_ms:6.2f}: "
            f"{n_steps:6,.0f} steps of {REFERENCE}; with nothing compiled {first_ms:6.2f} ms"
        )
        for name, rival in (("ppo", "mpc-no-plan"), ("fitted-value", "mpc")):
            compare(env, learned_ms, name, rival, env.dates[DAYS])
        compare(env, decision_ms, "value-mpc", "stochastic-mpc", env.dates[DAYS][::3])
        if scenario == "community":
            against_rebuilding(env, env.dates[DAYS][0])
