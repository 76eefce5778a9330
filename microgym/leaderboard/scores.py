"""From episodes to scores and ranks."""

import math
import warnings

import pandas as pd

from microgym.baselines import rule


def rank(episodes: pd.DataFrame, scenario: str, currency: str, shared_days: bool) -> pd.DataFrame:
    """One scenario's table, best first. Money, energy and time are means per day."""
    rows = []
    for policy, own in episodes.groupby("policy", sort=False):
        below = own[own["cost"] < own["bound"] - own["tolerance"]]
        if len(below):
            warnings.warn(
                f"{policy!r} is below the bound on {scenario}, {', '.join(below['day'])}. That is "
                "a bug in microgym, not a result: please report it",
                RuntimeWarning,
                stacklevel=3,
            )
        mean = own.mean(numeric_only=True)
        room = mean["rule"] - mean["bound"]
        rows.append(
            {
                "scenario": scenario,
                "policy": policy,
                "rank": mean["cost"] if own["ranked"].all() else math.nan,
                # Where the rule is already perfect there is no scale to score on.
                "score": 100 * (mean["rule"] - mean["cost"]) / room
                if room > mean["tolerance"]
                else math.nan,
                "cost": mean["cost"],
                "above_bound": mean["cost"] - mean["bound"],
                "bound": mean["bound"],
                "currency": currency,
                "unserved_kwh": mean["unserved_kwh"],
                "fallbacks": int(own["fallbacks"].sum()),
                "seconds": mean["seconds"],
                "days": len(own),
                "submits_plans": bool(own["plans"].any()),
                "below_bound": bool(len(below)),
                "shared_days": shared_days,
                "rule_version": rule.VERSION,
            }
        )
    table = pd.DataFrame(rows)
    costs, rounding = table["rank"], episodes["tolerance"].mean()
    table["rank"] = costs.map(
        lambda cost: 1 + (costs < cost - rounding).sum(), na_action="ignore"
    ).astype("Int64")
    return table.sort_values("rank", kind="stable")
