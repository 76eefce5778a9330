"""The docs' tables are current, their links lead somewhere, and their code runs."""

import json
import re
import runpy
import shlex
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import microgym
from microgym.data.shipped import SHIPPED

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@every_page
def test_tables_are_current(page, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs")
    updated = runpy.run_path(str(ROOT / "docs" / "update_tables.py"))["updated"]
    text = page.read_text(encoding="utf-8")
    assert updated(text) == text, "run python docs/update_tables.py"


@pytest.mark.parametrize("name", SHIPPED)
def test_every_shipped_scenario_has_its_page(name):
    text = (ROOT / "docs" / "environments" / f"{name}.md").read_text(encoding="utf-8")
    for kind in ("diagram", "actions", "observations", "ledger", "numbers"):
        assert f"<!-- {kind}: {name} -->" in text


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in titles]


def run_samples(page, folder, replacements=()):
    code = "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )
    for old, new in replacements:
        code = code.replace(old, new)
    (folder / "samples.py").write_text(code)
    return runpy.run_path(str(folder / "samples.py"))


def test_the_readmes_sample(tmp_path):
    pytest.importorskip("stable_baselines3")
    shorter = [("500_000", "64"), ("model}, beside", "model}, n_days=1, beside")]
    scores = run_samples(ROOT / "README.md", tmp_path, shorter)["scores"]
    assert {"mine", "rule", "merit-order"} <= set(scores["policy"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_readmes_agent_beats_the_rule_and_the_merit_order(tmp_path, seed):
    changes = [("**settings)", f"seed={seed}, **settings)")]
    changes += [('model}, beside="published"', 'model, "zero": "merit-order"}, split="validation"')]
    scores = run_samples(ROOT / "README.md", tmp_path, changes)["scores"].set_index("policy")
    assert scores["score"]["mine"] > max(scores["score"]["zero"], 0)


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


def run_commands(page, command):
    """Those of microgym, on few days and steps."""
    for block in re.findall(r"```sh\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        for line in block.replace("microgym train", "microgym train --steps 1").splitlines():
            words = shlex.split(line, comments=True)[1:]
            code, text = command(*words, *["--days", 1, "--jobs", 1] * (words[0] == "leaderboard"))
            assert code == 0, text
            assert "Warning" not in text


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


def test_the_multi_agent_example_learns():
    pytest.importorskip("torch")
    pytest.importorskip("pettingzoo")
    costs = runpy.run_path(str(ROOT / "examples" / "multi_agent.py"))["main"]("community", "5")
    assert costs[-1] < costs[0]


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
