"""From a user's files to a ranking: `new`, `check`, and the guide."""

import re
import runpy
import shlex
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, battery, blocks, charger, edit, make, site

import microgym
from microgym.data import limits
from microgym.data.shipped import BUNDLED

GUIDE = ROOT / "docs" / "your-site.md"


@pytest.fixture
def starter(command, tmp_path):
    assert command("new", "mine")[0] == 0
    return tmp_path / "mine" / "scenario.toml"


def test_a_new_scenario_runs_and_is_never_overwritten_unasked(command, starter):
    costs = microgym.evaluate(starter, ["idle", "rule"], 1).set_index("policy")["cost"]
    assert costs["rule"] < costs["idle"]
    edit(starter, "my-site", "edited")
    code, text = command("new", "mine")
    assert (code, "--force" in text, "edited" in starter.read_text()) == (1, True, True)
    assert command("new", "mine", "--force", "--from", "islanded")[0] == 0
    copied, shipped = (microgym.load_scenario(name) for name in ("mine", "islanded"))
    assert copied.model_dump(exclude={"folder"}) == shipped.model_dump(exclude={"folder"})


def test_check_shows_what_was_understood(command, starter, tmp_path):
    code, text = command("check", starter, "--out", "seen")
    demand_kw = pd.read_csv(starter.with_name("meter.csv"))["Demand [kW]"]
    assert (code, "Warning" in text) == (0, False)
    for fact in (f"{demand_kw.sum() / 4:,.0f} kWh", f"to {demand_kw.max():.4g} kW", "15 minutes"):
        assert fact in text
    assert (tmp_path / "seen" / "series.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ('# unit = "kWh"', 'unit = "W" #', "peak load.*factor of 1,000"),
        ('# unit = "kWh"', 'unit = "MW" #', "peak load.*factor of 1,000"),
        ("# factor = 1.19", 'unit = "EUR/kWh"', "buy price.*factor of 1,000"),
        ("# factor = 1.19", 'unit = "EUR/GWh"', "buy price.*factor of 1,000"),
        ("capacity_kwh = 200", "capacity_kwh = 200000", "battery 'battery' fills.*1,000"),
        ("capacity_kwh = 200", "capacity_kwh = 0.2", "battery 'battery' fills.*1,000"),
        ("wear_cost = 0.02", "wear_cost = 20", "wear_cost.*factor of 1,000"),
        ("import_kw = 150", "import_kw = 0.15", "import_kw.*factor of 1,000"),
        ('sell = "price"', "sell = 90", "sell price.*factor of 1,000"),
        ('sell = "price"', "sell = 8", "sell price.*not in cents"),
        ("format = 1", "format = 1\nepisode_days = 8", "validation split has no 8 days in a row"),
        ('"Sun [kW]"', '"Demand [kW]"', "load 'building' and the plant 'roof' have the same"),
    ],
)
def test_check_warns_of_what_looks_wrong(command, starter, old, new, warning):
    edit(starter, old, new)
    code, text = command("check", starter)
    assert code == 0
    assert re.search(f"Warning: .*{warning}", text)


@pytest.mark.parametrize("name", BUNDLED)
def test_nothing_in_a_shipped_scenario_looks_wrong(command, name):
    code, text = command("check", name)
    assert (code, "factor of" in text, "gross" in text) == (0, False, False)


def test_imports_are_not_taken_for_the_load_and_the_guide_mends_them(command, tmp_path):
    command("new", "site")
    path = tmp_path / "site" / "scenario.toml"
    demand_kw, sun_kw = pd.read_csv("site/meter.csv", index_col=0).T.to_numpy()
    readings = pd.read_csv("site/meter.csv", usecols=[0])
    readings["Import [kWh]"] = (demand_kw - sun_kw).clip(0) / 4
    readings["Export [kWh]"] = (sun_kw - demand_kw).clip(0) / 4
    readings.assign(**{"PV [kWh]": sun_kw / 4}).to_csv("site/readings.csv", index=False)
    edit(path, 'file = "meter.csv"  #', 'file = "readings.csv"  #')
    edit(path, "Demand [kW]", "Import [kWh]")
    assert re.search("Warning: the load of 'site' is zero.*gross", command("check", path)[1])
    (tmp_path / "gross.py").write_text(blocks(GUIDE, "python")[0])
    runpy.run_path("gross.py")
    edit(path, "readings.csv", "load.csv")
    edit(path, "Import [kWh]", "Load [kW]")
    code, text = command("check", path)
    assert (code, "Warning" in text, f"{demand_kw.sum() / 4:,.0f} kWh" in text) == (0, False, True)


@pytest.mark.slow
def test_the_output_says_how_long_an_episode_is_and_that_one_week_ranks_nothing(command, starter):
    edit(starter, "# episode_days = 7", "episode_days = 7")
    assert "7 days from 2024" in command("run", starter, "--policy", "idle")[1]
    command("leaderboard", "--scenario", starter, "--policy", "idle", "--jobs", 1, "--out", "board")
    page = (starter.parents[1] / "board" / "index.html").read_text("utf-8")
    assert "one week gives no intervals" in page


@pytest.mark.slow
def test_a_command_gives_each_warning_once(starter):
    meter = pd.read_csv(path := starter.with_name("meter.csv"))
    meter.drop(range(1000, 1020)).to_csv(path, index=False)
    words = [sys.executable, "-m", "microgym", "run", starter, "--policy", "rule"]
    assert subprocess.run(words, capture_output=True, text=True).stderr.count("a gap of") == 1


def test_check_refuses_a_faulty_scenario_and_a_data_file(command, starter):
    edit(starter, "Sun [kW]", "Son [kW]")
    for path, cure in ((starter, "did you mean 'Sun [kW]'"), ("mine/meter.csv", "microgym new")):
        code, text = command("check", path)
        assert (code, cure in text) == (1, True)


@pytest.mark.parametrize("limit", ["MICROGRIDS", "DEVICES", "SERIES_VALUES"])
def test_a_scenario_past_a_limit_is_refused(monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    scenario = site(47.11, top={"name": limit})  # or another test's series would be in the cache
    scenario["microgrid"].append({"name": "other", "battery": [battery()]})
    with pytest.raises(microgym.InputError, match="the limit is 1;"):
        microgym.evaluate(scenario, ["idle"], 1)


def test_the_guide(command, tmp_path):
    starts = pd.date_range("2025-03-24", "2025-04-07", freq="15min", tz="Europe/Berlin")
    use_kwh = 12 + 6 * np.sin(np.arange(len(starts) - 1) / 15)
    numbers = [f"{kwh:.2f}".replace(".", ",") for kwh in use_kwh]
    meter = [f"{at:%d.%m.%Y %H:%M};{kwh}" for at, kwh in zip(starts[1:], numbers, strict=True)]
    hours = starts[::4]
    prices = [
        f"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M},{60 + 9 * a.hour}" for a, b in pairwise(hours)
    ]
    downloads = {
        "meter.csv": ["Zählpunkt;DE0001", "Zeit;Bezug [kWh]", *meter],
        "prices.csv": ["MTU (CET/CEST),Day-ahead Price [EUR/MWh]", *prices],
    }
    printed = ""
    for kind, code in re.findall(r"```(\w+)\n(.*?)```", GUIDE.read_text("utf-8"), re.DOTALL):
        if kind == "toml" and code.startswith("format"):
            (tmp_path / "site" / "scenario.toml").write_text(code, "utf-8")
            for name, lines in downloads.items():
                (tmp_path / "site" / name).write_text("\n".join(lines), "cp1252")
        for line in code.splitlines() if kind == "sh" else ():
            exit_code, text = command(*shlex.split(line, comments=True)[1:])
            assert exit_code == 0, text
            printed += text
    scores = pd.read_csv(tmp_path / "board" / "leaderboard.csv", index_col="policy")
    assert f"{use_kwh.round(2).sum():,.0f} kWh in all" in printed
    assert scores["score"]["self-consumption"] < 0 < scores["score"]["mpc"]

    with_sun = ["Zeit;Bezug [kWh];PV [kWh]", *(f"{row};1,00" for row in meter)]
    (tmp_path / "site" / "meter.csv").write_text("\n".join(with_sun), "cp1252")
    (tmp_path / "site" / "scenario.toml").write_text("\n".join(blocks(GUIDE, "toml")), "utf-8")
    steps = microgym.rollout(make(tmp_path / "site"), "rule").steps
    assert (steps["roof.kw"].max(), "diesel.on" in steps) == (pytest.approx(4), True)


def test_a_site_with_a_bill_and_a_charger_gets_its_answer_in_money(command, tmp_path):
    (tmp_path / "depot.toml").write_text(
        blocks(GUIDE.with_name("bills-and-chargers.md"), "toml")[0]
    )
    code, text = command("check", "depot.toml")
    assert (code, "60.0 kWh in a stay of 15.0 hours" in text, "a limit" in text) == (0, True, True)
    words = "leaderboard --scenario depot.toml --policy rule --days 14 --jobs 1 --out board"
    code, text = command(*words.split())
    (row,) = pd.read_csv(tmp_path / "board" / "leaderboard.csv").itertuples()
    plain = microgym.evaluate(tmp_path / "depot.toml", ["self-consumption"], 14)["cost_per_year"][0]
    assert 0 < row.saving_per_year == pytest.approx(plain - row.cost_per_year)
    for shown in (text, (tmp_path / "board" / "index.html").read_text("utf-8")):
        assert f"{row.cost_per_year:,.0f}" in shown
        assert f"{row.saving_per_year:,.0f} ± " in shown


@pytest.mark.parametrize("arrival", ["16:00", "00:00"])
def test_charging_that_is_put_off_beyond_an_episode_saves_nothing_in_a_year(arrival):
    van = {"arrival": arrival, "departure": "07:00", "energy_kwh": 60}
    scenario = site(5, charger=[charger()]) | {"sessions": {"cars": van}}
    scores = microgym.evaluate(scenario, ["idle", "oracle"], 2)
    assert (scores["cost"].diff()[1] < -1) == (arrival == "16:00")
    assert scores["cost_per_year"].tolist() == pytest.approx([365 * (5 * 24 + 60) * 0.1] * 2, 1e-5)
