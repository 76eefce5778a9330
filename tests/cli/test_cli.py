"""The command line, run as a user runs it."""

import pandas as pd
import pytest
from helpers import edit

from microgym.data import errors, files


def test_list(command):
    code, text = command("list")
    assert code == 0
    assert all(name in text for name in ("microgym/Community-v0", "mpc", "oracle", "risk_weight"))


def test_run_prints_the_ledger_and_saves_the_steps_and_a_plot(command, workshop, tmp_path):
    for folder in ("workshop-idle-2024-06-01", "workshop-idle-2024-06-01-2"):
        code, text = command("run", workshop, "--policy", "idle")
        assert code == 0
        assert "246.51" in text
        steps = pd.read_csv(tmp_path / "runs" / folder / "steps.csv")
        assert steps.filter(like="cost.").sum().sum() == pytest.approx(246.5144)
        assert (tmp_path / "runs" / folder / "dispatch.png").read_bytes().startswith(b"\x89PNG")


def test_results_are_replaced_only_when_asked(command, workshop, tmp_path):
    (tmp_path / "steps.csv").write_text("mine")
    code, text = command("run", workshop, "--policy", "idle", "--out", ".")
    assert (code, (tmp_path / "steps.csv").read_text()) == (1, "mine")
    assert "--force" in text
    assert command("run", workshop, "--policy", "idle", "--out", ".", "--force")[0] == 0
    assert len(pd.read_csv(tmp_path / "steps.csv")) == 288


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "a").write_text("old")
    monkeypatch.setattr(files.os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        files.write_atomically(tmp_path / "a", b"new")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


def test_a_scenarios_name_is_neither_markup_nor_a_path(command, workshop, tmp_path):
    edit(workshop, 'name = "workshop"', 'name = "../[/bold]"')
    code, text = command("run", workshop, "--policy", "idle")
    assert code == 0
    assert "../[/bold]" in text
    assert len(list((tmp_path / "runs").glob("*/steps.csv"))) == 1


@pytest.mark.parametrize("verb", ["run", "train"])
def test_a_faulty_file_gets_one_message_and_no_traceback(command, workshop, verb):
    edit(workshop, "power_kw = 25", "power_kw = -25")
    edit(workshop, "max_kw = 30", "max_kW = 30")
    code, text = command(verb, workshop)
    assert code == 1
    assert text.startswith("Error: ")
    assert "battery 'pack': power_kw" in text
    assert "generator 'diesel': max_kW" in text


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("--policy", "mcp", "did you mean 'mpc'"),
        ("--policy", "mean-variance,risk_weight=x", "risk_weight: must be a valid number"),
        ("--day", "1/6/2024", "ISO date"),
        ("--out", "site/workshop.csv", "cannot write"),
    ],
)
def test_bad_options_leave_nothing_behind(command, workshop, tmp_path, option, value, message):
    code, text = command("run", workshop, option, value)
    assert code == 1
    assert message in text
    assert not list(tmp_path.glob("runs/*"))


def test_training_without_the_extra_says_what_to_install(command, monkeypatch):
    monkeypatch.setattr(errors, "find_spec", lambda name: None)
    code, text = command("train", "community")
    assert code == 1
    assert "microgym[rl]" in text


@pytest.mark.filterwarnings("default:.*training sees the validation and test days")
def test_a_trained_agent_can_be_run(command, workshop):
    pytest.importorskip("stable_baselines3")
    assert command("train", workshop, "--steps", 1, "--out", "agent")[0] == 0
    code, text = command("run", workshop, "--policy", "agent")
    assert code == 0
    assert "workshop, agent, 2024-06-01" in text


def test_demo_ends_with_the_agent_beside_the_published_results(command, tmp_path):
    code, text = command("demo", "--steps", 1, "--days", 2)
    assert code == 0
    folder = tmp_path / "runs" / "demo"
    scores = pd.read_csv(folder / "leaderboard.csv", index_col="policy")
    assert {"your agent", "rule", "stochastic-mpc", "oracle"} < set(scores.index)
    assert f"{scores['score']['oracle']:.1f}" in text
    assert "your agent" in (folder / "index.html").read_text("utf-8")
    assert (folder / "dispatch.png").exists()
