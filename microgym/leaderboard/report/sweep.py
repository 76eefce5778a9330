"""Cost against the keys of a sweep."""

import pandas as pd

from microgym.data.arrays import Floats
from microgym.leaderboard.report.scores import Standings
from microgym.leaderboard.store.records import point_label, task_title

_COLUMNS = ["curve", "key", "value", "policy", "cost", "change", "change_low", "change_high"]


def sweep_table(tasks: list[Standings]) -> pd.DataFrame:
    """Each policy's cost a day at each value of the first key, and its change from the first value.

    A `curve` is a scenario and track, at one value of any second key.
    """
    firsts, rows = dict[object, Floats](), []
    for each in (each for each in tasks if each.task.point):
        task, ((key, value), *others) = each.task, each.task.point.items()
        curve = task_title(task.base_name, task.track) + point_label(dict(others))
        for policy in each.complete_policies:
            costs = each.lasting_costs(each.results_of(policy))
            # Only the same episodes can be paired.
            first = firsts.setdefault(
                (curve, key, policy, len(costs), task.seed, *task.episodes), costs
            )
            change, margin = each.lead(costs - first, 0 * costs[:1])
            figures = costs.mean(), change, change - margin, change + margin
            rows.append([curve, key, value, policy, *figures, task.currency])
    return pd.DataFrame(rows, columns=[*_COLUMNS, "currency"])
