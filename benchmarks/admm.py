"""One robust plan by ADMM, from a cold start at midnight, beside the same plan in one piece.

Seconds are the processor's. An episode builds its problems once, and solves them every hour.
"""

import statistics
import time

import gymnasium
from reference import REFERENCE, reference_speed

from microgym.baselines.papers.xu2021.cluster import Cluster
from microgym.baselines.papers.xu2021.parameters import AdmmParameters, RobustParameters
from microgym.data.shipped import BUNDLED
from microgym.envs.view import View

CASES = {"dc-cluster": slice(None), "dc-cluster-30": slice(7, None, 14)}  # validation days


def plan(view: View, parameters: RobustParameters) -> tuple[Cluster, float, float, float]:
    """The cluster, its planned cost, and the seconds to build and to solve it."""
    started_s = time.process_time()
    cluster = Cluster(view, parameters)
    for each in (*cluster.locals, cluster.operator):
        each.form  # noqa: B018 - compiles it
    built_s = time.process_time()
    return cluster, cluster.schedule(view), built_s - started_s, time.process_time() - built_s


def main() -> None:
    for scenario, days in CASES.items():
        env = gymnasium.make(BUNDLED[scenario], split="validation").unwrapped
        rows = []
        for day in env.dates[days]:
            env.reset(seed=0, options={"day": day})
            view = env.view()
            _, central_cost, _, central_s = plan(view, RobustParameters())
            cluster, cost, build_s, admm_s = plan(view, AdmmParameters())
            network, solution = cluster.operator.network, cluster.operator.solution
            rows.append(
                {
                    "iterations": len(cluster.solver.history),
                    "% above the central cost": 100 * (cost / central_cost - 1),
                    "kW of invented losses": network.invented_kw(solution).max(),
                    "seconds to solve": admm_s,
                    "seconds to build and solve": build_s + admm_s,
                    "seconds to solve in one piece": central_s,
                    f"steps a second of {REFERENCE}": reference_speed(),
                }
            )
        print(f"{scenario}, {len(rows)} days: median and most")
        for name in rows[0]:
            values = [row[name] for row in rows]
            print(f"  {name:32}{statistics.median(values):12.6g}{max(values):12.6g}", flush=True)
