"""The tables of results/measured-data.md, from the files in results/."""

import numpy as np
import pandas as pd
import published
from result_tables import RESULTS
from scipy import stats

from microgym.leaderboard.report.tables import markdown_table, number

# EUR a day, from the solar home control bench of Pierre Haessig.
_BENCHMARK = {
    "Perfect foresight": 0.353734,
    "MPC over 24 hours": 0.508601,
    "A rule that charges at night to a tuned level": 0.512103,
    "Open-loop feedback control, on 30 scenarios": 0.522335,
    "Stochastic dynamic programming": 0.523341,
    "Self-consumption": 0.563307,
}
_HOME_TEST, _BLOCK_DAYS = "2011-11-29", 6
_THEIRS = {"benchmark-mpc": "The benchmark's MPC", "benchmark-rule": "Its night rule"}
# The score and its parts, from D. Voitekh and A. Tymoshenko: dvoitekh/mpc-gap-citylearn.
_PARTS = ("score", "cost", "carbon", "ramping", "load_factor")
_CITYLEARN = {
    "MPC on perfect forecasts": (0.665, 0.590, 0.681, 0.522, 0.925),
    "MPC on LightGBM with weather forecasts": (0.818, 0.768, 0.832, 0.771, 0.937),
    "MPC on persistence": (0.834, 0.790, 0.841, 0.798, 0.945),
}
_SHOWN = ("mpc", "fitted-value")


def _benchmark() -> str:
    ours = published.table("leaderboard").query("scenario == 'solar-home'")
    shown = ours[~ours["policy"].isin(["idle", "random"])]
    rows = [(row.cost, f"`{row.policy}`", "Ours") for row in shown.itertuples()]
    rows += [(cost, name, "The benchmark's") for name, cost in _BENCHMARK.items()]
    rows.sort(key=lambda row: round(row[0], 6))
    return markdown_table(
        ["Method", "Whose", "EUR a day"], [[*words, f"{cost:.6f}"] for cost, *words in rows]
    )


def _tariffs() -> str:
    rows, policies = [], ["rule", "mpc", "fitted-value", "oracle"]
    for case, own in pd.read_csv(RESULTS / "measured" / "tariffs.csv").groupby("case", sort=False):
        own, decimals = own.set_index("policy"), 2 if case == "starter" else 3
        margins = own["saving_high"] - own["saving"]
        savings = [
            " ± ".join(filter(None, (number(e[name], decimals) for e in (own["saving"], margins))))
            for name in policies
        ]
        plain = own.loc["self-consumption"]
        cost = f"{number(plain['cost'], decimals)} {plain['currency']}"
        rows.append([case.capitalize(), str(plain["days"]), cost, *savings])
    headers = ["Case", "Days", "`self-consumption` costs", "Saved by `rule`"]
    return markdown_table([*headers, *(f"`{name}`" for name in policies[1:])], rows)


def _daily_costs() -> pd.DataFrame:
    return pd.read_csv(RESULTS / "measured" / "months.csv", index_col=0, parse_dates=True)


def _saving(policy: str, rival: str) -> str:
    days = _daily_costs()[_HOME_TEST:]
    blocks = (days[rival] - days[policy]).to_numpy().reshape(-1, _BLOCK_DAYS).mean(axis=1)
    margin = stats.t.ppf(0.975, len(blocks) - 1) * stats.sem(blocks)
    return "" if policy in _THEIRS else f"{number(blocks.mean(), 3)} ± {number(margin, 3)}"


def _months() -> str:
    months, rows = _daily_costs().resample("30D").mean(), []
    for name, costs in months.items():
        cells = [*(number(cost, 3) for cost in costs), *(_saving(name, e) for e in _THEIRS)]
        rows.append([_THEIRS.get(name, f"`{name}`"), *cells])
    headers = [
        "From",
        *(f"{e.day} {e:%b}" for e in months.index),
        "Saved over MPC",
        "Over the rule",
    ]
    return markdown_table(headers, rows)


def _district_scores() -> pd.DataFrame:
    episodes = published.table("episodes").query("scenario == 'district'")
    return episodes.set_index("policy")[[f"citylearn_{part}" for part in _PARTS]]


def _district() -> str:
    ours = _district_scores().drop("random")
    replayed = pd.read_csv(RESULTS / "measured" / "citylearn.csv", index_col=0)["score"]
    rows = [
        (*own, replayed.get(name, np.nan), f"`{name}`", "Ours") for name, own in ours.iterrows()
    ]
    rows += [(*own, own[0], name, "Published") for name, own in _CITYLEARN.items()]
    parts = (part.replace("_", " ").capitalize() for part in _PARTS)
    cells = [[*row[-2:], *(number(x, 3) for x in row[:-2])] for row in sorted(rows)]
    return markdown_table(["Method", "Whose", *parts, "Score in CityLearn"], cells)


def _outside() -> str:
    home = published.table("leaderboard").query("scenario == 'solar-home'").set_index("policy")
    later, (_, weather, persistence) = _daily_costs()[_HOME_TEST:].mean(), _CITYLEARN.values()
    district = _district_scores()["citylearn_score"]
    best = later[list(_THEIRS)].idxmin()
    cases = [
        ("CityLearn 2022, its score", district, weather[0], "MPC with weather forecasts", 3),
        ("CityLearn 2022, its score", district, persistence[0], "MPC on persistence", 3),
        (
            "Solar home, EUR a day in its test month",
            home["cost"],
            _BENCHMARK["MPC over 24 hours"],
            "MPC",
            4,
        ),
        (
            "Solar home, that month and the next six",
            later,
            later[best],
            "its best method then, rerun by us",
            4,
        ),
    ]
    rows = [
        [case, f"{theirs:.{digits}f}, {method}"]
        + [f"{ours[e]:.{digits}f}, {'ahead' if ours[e] < theirs else 'behind'}" for e in _SHOWN]
        for case, ours, theirs, method, digits in cases
    ]
    return markdown_table(["Benchmark", "Its published method", *(f"`{e}`" for e in _SHOWN)], rows)


def _forecasts() -> str:
    rows = []
    for _, own in pd.read_csv(RESULTS / "measured" / "forecasts.csv").iterrows():
        pairs = [(f"{e}_mae", f"{e}_rmse") for e in ("history", "persistence", "own")]
        pairs.append(("covered_near", "covered_far"))
        cells = [", ".join(filter(None, (number(own[e], 1) for e in pair))) for pair in pairs]
        rows.append([own["series"], str(own["days"]), *cells])
    return markdown_table(
        ["Series", "Days", "`history`", "`persistence`", "Elia's", "Covered"], rows
    )


_TABLES = {"benchmark": _benchmark, "months": _months, "tariffs": _tariffs, "forecasts": _forecasts}
_TABLES |= {"district": _district, "outside": _outside}
MAKERS = {"measured": lambda name: _TABLES[name]()}
