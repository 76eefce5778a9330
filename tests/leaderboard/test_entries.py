"""From an entry's folder, as the manual describes it, to a published row."""

import importlib
import runpy
import shlex
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import typer
from helpers import ROOT, blocks, edit, make

import microgym
from microgym.leaderboard.report.scores import score_table, standings
from microgym.leaderboard.store.journal import read_journal, read_published
from microgym.leaderboard.store.results import ResultStore

GUIDE = ROOT / "docs" / "contributing.md"
FOLDER = Path("results/entries/arbitrage")


@pytest.fixture
def script(monkeypatch, tmp_path):
    """Import a script by name, beside the guide's entry in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "scripts")
    FOLDER.mkdir(parents=True)
    # A process imports each name only once.
    module = f"agents_{tmp_path.name[-24:]}.py"
    (FOLDER / "entry.toml").write_text(blocks(GUIDE, "toml")[0].replace("agents.py", module))
    (FOLDER / module).write_text(blocks(GUIDE.with_name("own-policy.md"), "python")[0])
    return importlib.import_module


def store_of(folder):
    return ResultStore(read_journal(Path(folder) / "journal.jsonl"))


@pytest.mark.slow
def test_the_guides_entry_is_recorded_checked_and_published(script, monkeypatch, capsys):
    for line in blocks(GUIDE, "sh")[0].splitlines():
        monkeypatch.setattr(sys, "argv", shlex.split(line)[1:])
        with pytest.raises(SystemExit, match="0"):
            typer.run(script("check_entry").main)
    replayed = capsys.readouterr().out.split()[-1]
    assert [each.episodes for each in store_of(replayed).commands.values()][-1] == 56

    claims = pd.read_csv(FOLDER / "costs.csv")
    policy = runpy.run_path(str(next(FOLDER.glob("*.py"))))["Arbitrage"]()
    by_hand = microgym.rollout(make("community", split="test"), policy, claims["day"][7], 0)
    assert claims["cost"][7] == pytest.approx(by_hand.cost)

    old = ResultStore(read_published())
    n_results = len(old.results)
    new = script("publish").joined(old, store_of(replayed), anew=False)
    rows = score_table(standings(new)[:1]).set_index("policy")
    assert rows["cost"]["our-lab/arbitrage"] == pytest.approx(claims["cost"].mean())
    assert len(new.results) == n_results + 56

    with pytest.raises(microgym.InputError, match="there already"):
        script("check_entry").check(FOLDER, records=True)
    # A claim that is one point of score too good.
    claims["cost"] -= rows["above_bound"]["rule"] / 100
    claims.to_csv(FOLDER / "costs.csv", index=False)
    with pytest.raises(microgym.InputError, match=r"community: 1\.000 points from its claim"):
        script("check_entry").check(FOLDER)


@pytest.mark.parametrize("costs", [[1.0], [1.0, None], [1.0, 2.0, 3.0]])
def test_a_claim_needs_each_episode_and_no_other(script, costs):
    def episodes(values):
        keys = {"scenario": "community", "run": 0, "day": range(len(values))}
        table = pd.DataFrame(keys | {"cost": values, "rule": 5.0, "bound": 0.0})
        return table.set_index(list(keys))

    with pytest.raises(microgym.InputError, match="lacks a cost"):
        script("check_entry").points_off(episodes(costs)["cost"], episodes([1.0, 2.0]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("our-lab/arbitrage", "mpc", "label"),
        ('"community"', '"comunity"', "scenarios.*'community'"),
        ("format = 1", "format = 2", "format"),
        ("training_steps = 0", "", "training_steps.*required"),
        ("false", "False", "not valid TOML"),
        ("format", "format", "no .*costs.csv.*--record"),
    ],
)
def test_a_faulty_entry_is_refused_before_it_runs(script, old, new, message):
    edit(FOLDER / "entry.toml", old, new)
    with pytest.raises(microgym.InputError, match=message):
        script("check_entry").check(FOLDER)
    assert not Path("runs").exists()


def test_an_entry_with_a_zip_is_refused(script):
    with zipfile.ZipFile(FOLDER / "weights.pt", "w") as archive:
        archive.writestr("data.pkl", "")
    with pytest.raises(microgym.InputError, match=r"weights\.pt.*pickles"):
        script("check_entry").check(FOLDER, records=True)


def test_an_entry_that_fails_records_nothing(script):
    edit(next(FOLDER.glob("*.py")), "return view.encode(powers)", "raise KeyError('lost')")
    with pytest.warns(RuntimeWarning), pytest.raises(microgym.InputError, match="KeyError"):
        script("check_entry").check(FOLDER, records=True)
    assert not (FOLDER / "costs.csv").exists()


def test_publishing_anew_replaces_only_the_folders_own_tasks(script):
    microgym.evaluate("community", ["idle"], 1, out="part")
    part, joined = store_of("part"), script("publish").joined
    old = ResultStore(read_published())
    with pytest.raises(SystemExit, match="other days"):
        joined(old, part, anew=False)
    new = joined(old, part, anew=True)
    assert list(new.tasks) == list(old.tasks)
    for kind in ("rows", "results"):
        others = {key for key in getattr(old, kind) if key[:2] != ("community", "main")}
        assert set(getattr(new, kind)) == others | set(getattr(part, kind))
