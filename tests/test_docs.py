"""The docs' tables are current, their links lead somewhere, and their code runs."""

import json
import re
import runpy
import shlex
import shutil
import tomllib

import gymnasium
import numpy as np
import pytest
import typer
from helpers import EXAMPLE, ROOT, battery, blocks, make, site

import microgym
from microgym import cli
from microgym.data.shipped import SHIPPED

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES += sorted((ROOT / "results").glob("*.md"))
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@every_page
def test_tables_are_current(page, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    updated = runpy.run_path(str(ROOT / "scripts" / "update_tables.py"))["updated"]
    text = page.read_text(encoding="utf-8")
    assert updated(text) == text, "run python scripts/update_tables.py"


@pytest.mark.parametrize("name", SHIPPED)
def test_every_shipped_scenario_has_its_section(name):
    text = (ROOT / "docs" / "environments.md").read_text(encoding="utf-8")
    assert f"<!-- diagram: {name} -->" in text
    assert f"<!-- spaces: {name} -->" in text


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in titles]


def run_samples(page, folder, replacements=()):
    code = "\n".join(blocks(page, "python"))
    for old, new in replacements:
        code = code.replace(old, new)
    (folder / "samples.py").write_text(code)
    return runpy.run_path(str(folder / "samples.py"))


@pytest.mark.parametrize(
    ("n_steps", "seed"),
    [("60_000", 0), *(pytest.param("500_000", e, marks=pytest.mark.slow) for e in range(3))],
)
@pytest.mark.filterwarnings("ignore:rich is experimental")  # as Stable-Baselines3 does
def test_the_readmes_agent_shows_progress_and_learns(tmp_path, capsys, n_steps, seed):
    pytest.importorskip("stable_baselines3")
    changes = [("500_000", n_steps), ("**settings)", f"seed={seed}, **settings)")]
    changes += [
        ('model}, beside="published"', 'model, "zero": "merit-order"}, 14, split="validation"')
    ]
    scores = run_samples(ROOT / "README.md", tmp_path, changes)["scores"].set_index("policy")
    assert scores["score"]["mine"] > max(scores["score"]["zero"], 0) + 3
    assert "100%" in capsys.readouterr().out


def test_the_readmes_commands_for_ones_own_site(command):
    lines = (
        blocks(ROOT / "README.md", "sh")[1].replace("--days 7", "--days 1 --jobs 1").splitlines()
    )
    results = [command(*shlex.split(line, comments=True)[1:]) for line in lines]
    assert [code for code, _ in results] == [0, 0, 0]
    assert "generalist" in results[-1][1]


def test_the_notebook(tmp_path):
    pytest.importorskip("stable_baselines3")
    cells = json.loads((ROOT / "examples" / "first_agent.ipynb").read_text("utf-8"))["cells"]
    code = ["".join(each["source"]) for each in cells if each["cell_type"] == "code"]
    (page := tmp_path / "page.md").write_text("".join(f"```python\n{e}\n```" for e in code))
    shorter = [
        ("500_000", "64"),
        ("32, price", "4, price"),
        ('"batch_size": 1024', '"batch_size": 288'),
    ]
    names = run_samples(page, tmp_path, [*shorter, ("model}, beside", "model}, n_days=1, beside")])
    assert names["cost"] == pytest.approx(microgym.rollout(names["env"], "idle", seed=0).cost)
    assert names["scores"].set_index("policy")["status"]["mine"] == "complete"


def test_the_guides_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    env = run_samples(ROOT / "docs" / "scenarios.md", tmp_path)["env"]
    assert env.unwrapped.scenario.grid.import_fee == 0.02
    assert len(run_samples(ROOT / "docs" / "series-files.md", tmp_path)["price"]) > 1
    names = run_samples(ROOT / "docs" / "policies.md", tmp_path)
    assert names["episode"].cost > names["bound"]


SHORTER = {
    "train": ["--steps", 1],
    "leaderboard": ["--days", 1, "--jobs", 1],
    "tune": ["--days", 1, "--jobs", 1, "--trials", 1],
    "reproduce": ["--days", 1],
}


def run_commands(page, command):
    """Those of microgym, on few days and steps. Gives what they printed."""
    printed = ""
    for line in "".join(blocks(page, "sh")).splitlines():
        words = shlex.split(line, comments=True)[1:]
        code, text = command(*words, *SHORTER.get(words[0], ()))
        assert code == 0, text
        assert "Warning" not in text
        printed += text
    return printed


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("learning.md", "total"),
        ("methods/fitted-value.md", "values"),
        ("methods/hierarchies.md", "--policy hierarchical-mpc"),
        ("scenarios.md", "total"),
    ],
)
def test_the_commands_of_a_page(command, tmp_path, page, printed):
    pytest.importorskip("torch")
    pytest.importorskip("optuna")
    shutil.copytree(EXAMPLE, tmp_path / "tests" / "example")
    assert printed in run_commands(ROOT / "docs" / page, command)


@every_page
def test_every_command_that_a_page_names_has_its_options(page):
    """Also those that cannot run here, as under SLURM, and those within a sentence."""
    commands = typer.main.get_command(cli.app).commands
    text = page.read_text("utf-8")
    for name, words in re.findall(r"(?m)(?:`|^)microgym ([a-z]+)([^`\n]*)", text):
        if options := set(re.findall(r" (--[a-z-]+)", words)):
            assert options <= {each for own in commands[name].params for each in own.opts}


def test_the_parts_of_scenario_files_are_valid():
    splits, price, wind, feeder, exchange = map(
        tomllib.loads, blocks(ROOT / "docs" / "scenarios.md", "toml")
    )
    site = feeder["microgrid"] | {"name": "north"}
    keys = {"format": 1, "name": "parts", "currency": "AUD", "unserved_cost": 5} | splits | price
    keys["series"] |= wind["series"] | {"demand": {"hourly": [10] * 24}}
    keys |= exchange | {"microgrid": [site, *exchange["microgrid"]]}
    scenario = microgym.Scenario.model_validate(keys)
    assert (len(scenario.microgrid[0].feeder.line), scenario.exchange.hub) == (2, "north")


def test_the_simulators_sample_plan(tmp_path):
    env = make(site(battery=[battery()]))
    env.reset(seed=0)
    env.unwrapped.submit(run_samples(ROOT / "docs" / "model.md", tmp_path)["plan"])
    env.step(env.unwrapped.encode({}))
    assert env.unwrapped.view().devices.battery_kw[0] > 0


@pytest.mark.slow
def test_the_first_agents_guide(command, tmp_path):
    pytest.importorskip("stable_baselines3")
    page, shorter = ROOT / "docs" / "first-agent.md", [("100_000", "64"), ("n_days=8", "n_days=1")]
    run_commands(page, command)
    assert "agent" in (tmp_path / "runs" / "board" / "leaderboard.md").read_text("utf-8")
    assert run_samples(page, tmp_path, shorter)["scores"]["score"].notna().all()


def test_the_guide_to_ones_own_policy(command, tmp_path):
    page = ROOT / "docs" / "own-policy.md"
    run_samples(page, tmp_path)
    (tmp_path / "samples.py").rename(tmp_path / "agents.py")
    run_commands(page, command)
    assert "agents:Arbitrage" in (tmp_path / "runs" / "mine" / "leaderboard.md").read_text("utf-8")


@pytest.mark.slow
def test_the_samples_of_the_leaderboards_page(command, tmp_path):
    page = ROOT / "docs" / "leaderboard.md"
    run_commands(page, command)
    scores = run_samples(page, tmp_path)["scores"]
    text = page.read_text(encoding="utf-8")
    assert [name for name in scores.columns[2:] if f"`{name}`" not in text] == []


def test_the_example_policy_uses_its_balancing_rule():
    steps = runpy.run_path(str(ROOT / "examples" / "own_policy.py"))["episode"].steps
    assert steps["community_battery.balancing"].max() == pytest.approx(20)


def test_the_samples_of_the_vector_and_multi_agent_page(tmp_path):
    pytest.importorskip("stable_baselines3")
    pytest.importorskip("pettingzoo")
    names = run_samples(ROOT / "docs" / "interfaces.md", tmp_path, [("100_000", "64")])
    assert names["day_costs"].shape == (64,)
    assert not names["agents"].agents


def test_the_sample_of_the_transfer_page(tmp_path):
    assert "mine" in set(run_samples(ROOT / "docs" / "sites.md", tmp_path)["scores"]["policy"])


def test_the_offline_data_example(tmp_path):
    runpy.run_path(str(ROOT / "examples" / "offline_data.py"))["main"](
        str(ROOT / "tests" / "example" / "workshop.toml"), "rule", "2", str(tmp_path / "data.npz")
    )
    data = np.load(tmp_path / "data.npz")
    assert np.flatnonzero(data["terminals"]).tolist() == [287, 575]
    assert (data["observations"][1:288] == data["next_observations"][:287]).all()


def test_the_samples_of_the_learning_page(tmp_path):
    pytest.importorskip("stable_baselines3")
    assert run_samples(ROOT / "docs" / "learning.md", tmp_path, [("100_000", "64")])["episode"].cost


@pytest.mark.parametrize("n_days", ["256", pytest.param("8_000", marks=pytest.mark.slow)])
def test_the_tutorials_upper_level_beats_the_default_plan(tmp_path, n_days):
    pytest.importorskip("stable_baselines3")
    days = ', split="validation"' if n_days == "8_000" else ', n_days=1, beside="published"'
    changes = [("8_000", n_days), (', beside="published"', days)]
    scores = run_samples(ROOT / "docs" / "hierarchy.md", tmp_path, changes)["scores"]["score"]
    assert scores["learned"] != scores["default"]
    assert n_days == "256" or scores["learned"] > scores["default"] + 5


def test_the_multi_agent_example_learns():
    pytest.importorskip("torch")
    pytest.importorskip("pettingzoo")
    costs = runpy.run_path(str(ROOT / "examples" / "multi_agent.py"))["main"]("dc-cluster", "5")
    assert costs[-1] < costs[0]


@pytest.mark.slow
def test_the_recipes_for_research(tmp_path):
    pytest.importorskip("stable_baselines3")
    shorter = [("100_000", "300"), ("n_days=8", "n_days=1")]
    names = run_samples(ROOT / "docs" / "research.md", tmp_path, shorter)
    scores = names["scores"].set_index("policy")
    assert scores["score"].notna().all()
    assert scores["cost"].nunique() == len(names["policies"])
    names["normalised"].update_running_mean = False
    day = gymnasium.make(names["ID"], split="validation").unwrapped.dates[28]
    trained_in = microgym.rollout(names["normalised"], names["model"], day)
    assert scores["cost"]["own observation"] == pytest.approx(trained_in.cost)
    limited = names["LimitLostLoad"](gymnasium.make("microgym/Islanded-v0", details=True))
    lost_kwh = microgym.rollout(limited, "idle").metrics["unserved_kwh"]
    assert limited.multiplier == pytest.approx(0.01 * (lost_kwh - 1))


@pytest.mark.filterwarnings("ignore::microgym.DataWarning")
def test_the_heated_home_preheats_and_takes_its_series_from_a_weather_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, outdoor_c = ROOT / "docs" / "heat.md", np.arange(48) - 20.0
    (tmp_path / "home.toml").write_text(text := blocks(page, "toml")[0], "utf-8")
    rows = [
        f"2020,1,{1 + at // 24},{1 + at % 24},60,?,{c}" + ",0" * 28
        for at, c in enumerate(outdoor_c)
    ]
    head = ["LOCATION,A,B,C,D,0,50,8,0,100", "DATA PERIODS,1,1,Data,Wednesday,1/1,1/2"]
    (tmp_path / "site.epw").write_text("\n".join(head + rows))
    names = run_samples(page, tmp_path)
    steps = names["planned"].steps
    assert names["planned"].cost < names["thermostat"].cost
    assert steps["tank.kwh"][191] > 15
    assert steps["tank.kw"][204:252].min() > -1e-3
    keys = tomllib.loads(text)
    for name, column in (("heating", "demand"), ("cop", "cop")):
        keys["series"][name] = {"file": "heat.csv", "column": column}
    steps = microgym.rollout(make(keys), "idle", day="2020-01-02").steps[::12]
    lift_k = 45 - outdoor_c[24:]
    assert steps["tank.demand"].tolist() == pytest.approx(0.2 * (15.5 - outdoor_c[24:]).clip(0))
    assert steps["tank.cop"].tolist() == pytest.approx(np.polyval([0.00063, -0.121, 6.81], lift_k))


def test_the_samples_of_the_analysis_page(command, tmp_path):
    page = ROOT / "docs" / "analysis.md"
    run_commands(page, command)
    assert (tmp_path / "runs" / "why" / "by_item.pdf").exists()
    assert (tmp_path / "runs" / "sizes" / "sweep.pdf").exists()
    assert run_samples(page, tmp_path)["returns"].shape == (150,)


@pytest.mark.slow
def test_the_example_planner_beats_the_merit_order():
    scores = runpy.run_path(str(ROOT / "examples" / "planner.py"))["main"]()["score"]
    assert scores["planner"] > scores["merit-order"]
