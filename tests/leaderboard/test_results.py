"""A results folder: its figures, its files, and what may and may not share one."""

import csv
import errno
import json
import re
import shutil
from datetime import date
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from boards import ARGUMENTS, costs, set_up, stored, table
from helpers import SAMPLES, edit, first_view, make
from scipy import stats

import microgym
from microgym import DataWarning, InputError
from microgym.leaderboard.run import env_config, trials
from microgym.leaderboard.run.policies import from_options
from microgym.leaderboard.store import journal

BOARD = Path("board")


@pytest.fixture(autouse=True)
def module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return set_up(tmp_path)


def run(policies, n_days=2, **keywords):
    keywords = {"out": BOARD, "split": "validation"} | keywords
    return microgym.evaluate("yard.toml", policies, n_days, **keywords).set_index("policy")


def steady(level):
    return lambda observation: [level * np.sign(observation[0]), 0]


def n_played():
    return stored(BOARD, "command")[-1].get("episodes", 0)


def test_the_tables_follow_from_the_episodes():
    scores = run({"idle": "idle", "runs": [steady(0.1), steady(0.3)], "rule": "rule"}, 16)
    episodes, pairs = table(BOARD, "episodes"), table(BOARD, "head_to_head")
    assert table(BOARD)["score"].tolist() == scores["score"].tolist()
    assert episodes.filter(like="cost.").sum(axis=1).tolist() == pytest.approx(episodes["cost"])
    env, last = make("yard.toml"), episodes.query("policy == 'runs' and run == 1").iloc[-1]
    assert last.cost == microgym.rollout(env, steady(0.3), last.day, last.seed).cost
    assert last.bound == microgym.lower_bound(env, last.day, last.seed)
    own, row = episodes.query("policy == 'runs'"), scores.loc["runs"]
    assert (row.runs, row.days, row.weeks) == (2, 16, 8)
    assert row.score == pytest.approx(
        100 * (own.rule - own.cost).sum() / (own.rule - own.bound).sum()
    )
    worst = sorted(own.cost - own.bound, reverse=True)
    assert row.cvar_above_bound == pytest.approx((sum(worst[:3]) + 0.2 * worst[3]) / 3.2)
    weeks = episodes.pivot_table("cost", "week", "policy")
    interval = stats.ttest_rel(weeks["idle"], weeks["rule"]).confidence_interval()
    pair = pairs.query("policy == 'rule' and rival == 'idle'").iloc[0]
    assert (pair.saving_low, pair.saving_high) == pytest.approx(interval, rel=0.03)
    lead = pairs.query("policy == 'runs' and rival == 'rule'").iloc[0]
    assert (lead.points_low, lead.points_high) == pytest.approx(
        (row.score_low, row.score_high), abs=0.02 * (row.score_high - row.score_low)
    )
    record = json.loads((BOARD / "record.json").read_text())
    assert (record["format"], record["commands"][0]["versions"]["microgym"]) == (
        1,
        microgym.__version__,
    )
    assert {"scenario_hash", "data_hash"} < record["courses"][0].keys()


def test_a_folder_gains_policies_and_days_and_plays_nothing_twice():
    run("idle", 1)
    assert run("random", 1).index.tolist() == ["idle", "random"]
    assert n_played() == 1
    with pytest.warns(RuntimeWarning, match="'idle' on yard is marked incomplete: 1 of 3 days"):
        scores = run("random", 3)
    assert n_played() == 4 * 2
    assert scores["rank"].fillna(0).to_dict() == {"random": 1, "idle": 0}
    assert np.isnan(scores["score"]["idle"])
    with pytest.warns(UserWarning, match="now cover 1 days, and not 3"):
        assert (run("idle", 1)["status"] == "complete").all()
    assert n_played() == 0


@pytest.mark.parametrize("what", ["scenario", "data", "seed", "microgym"])
def test_results_of_something_changed_are_refused_or_dropped(what, workshop, monkeypatch):
    def run_workshop(policy, **keywords):
        with pytest.warns(DataWarning, match="under six days"):
            return microgym.evaluate(workshop, policy, out=BOARD, **keywords)

    run_workshop("idle")
    before, keywords = {path: path.read_bytes() for path in BOARD.iterdir()}, {}
    if what == "scenario":
        edit(workshop, "power_kw = 25", "power_kw = 24")
    elif what == "data":
        data = workshop.with_suffix(".csv")
        data.write_text(re.sub(r"(12:00[^,]*,)", r"\g<1>1", data.read_text()))
    elif what == "seed":
        keywords["seed"] = 1
    else:
        monkeypatch.setattr(env_config, "software_hash", lambda: "later")
    with pytest.raises(InputError, match=f"another .*{what}.*--force"):
        run_workshop("rule", **keywords)
    assert {path: path.read_bytes() for path in BOARD.iterdir()} == before
    assert run_workshop("rule", force=True, **keywords)["policy"].tolist() == ["rule"]
    assert n_played() == 3


def test_several_draws_of_each_day_add_to_a_folder_and_equal_runs_on_each_seed():
    apart = [run(["random", "rule"], seed=seed, out=None) for seed in (4, 5, 6)]
    run(["random", "rule"], seed=4)
    scores = run(["random", "rule"], seed=4, n_seeds=3)
    assert n_played() == 4 * 2 * 2
    assert apart[0]["cost"]["random"] != apart[1]["cost"]["random"]
    for column in ("cost", "bound"):
        expected = sum(each[column] for each in apart) / 3
        assert scores[column].to_dict() == pytest.approx(expected.to_dict())
    assert scores[["days", "seeds"]].values.tolist() == [[2, 3]] * 2
    assert table(BOARD, "episodes").groupby("seed").size().to_dict() == {4: 4, 5: 4, 6: 4}
    assert "each drawn 3 times" in (BOARD / "leaderboard.md").read_text("utf-8")
    assert (run("idle", seed=4, beside=BOARD, out=None)["seeds"] == 3).all()
    with pytest.raises(InputError, match="has 3 of the 4 draws"):
        run("idle", seed=4, n_seeds=4, beside=BOARD, out=None)
    with pytest.warns(UserWarning, match="--seeds 3 brings them back"):
        run("rule", seed=4)


def test_a_changed_policy_is_refused_or_played_anew():
    run({"mine": "idle", "other": "random"})
    with pytest.raises(InputError, match=r"another 'mine'.*--force"):
        run({"mine": steady(0.1)})
    cost = run({"mine": steady(0.1)}, force=True)["cost"]["mine"]
    assert (n_played(), len(stored(BOARD))) == (2, 10)
    assert run({"mine": steady(0.2)}, force=True)["cost"]["mine"] != cost


@pytest.mark.parametrize("method", ["__init__", "reset"])
def test_weights_that_a_policy_loads_late_count_as_part_of_it(module, method):
    Path(f"{module}.py").write_text(
        f"import microgym, numpy\nclass Mine(microgym.Policy):\n"
        f"  def {method}(self): self.action = numpy.load('weights.npy')\n"
        "  def act(self, view): return self.action"
    )
    np.save("weights.npy", [0.1, 0])
    first = run(f"{module}:Mine", 1)["cost"].iloc[0]
    assert (run(f"{module}:Mine", 1)["cost"].iloc[0], n_played()) == (first, 0)
    np.save("weights.npy", [0.2, 0])
    with pytest.raises(InputError, match=r"weights\.npy has changed"):
        run(f"{module}:Mine", 1)
    assert run(f"{module}:Mine", 1, force=True)["cost"].iloc[0] != first
    run(f"{module}:Mine", 1)
    edit(Path(f"{module}.py"), "return", "return -1 *")
    with pytest.raises(InputError, match="restart Python"):
        run(f"{module}:Mine", 1)


def test_a_new_label_plays_a_module_anew(module):
    run({"old": f"{module}:Noisy"}, 1)
    run({"new": f"{module}:Noisy"}, 1)
    assert n_played() == 1


def test_a_mended_policy_replaces_its_failures_unasked(module):
    with pytest.warns(RuntimeWarning, match="marked failed"):
        run({"mine": f"{module}:raises"})
    assert run({"mine": "idle"})["status"]["mine"] == "complete"


def test_without_the_bound_no_row_is_whole(monkeypatch):
    monkeypatch.setattr("microgym.leaderboard.run.trials.solve_hindsight", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="oracle, which sets the scale, failed: ZeroDivision"):
        assert run("idle")["status"]["idle"] == "incomplete"


def test_rows_of_another_folder_stand_beside_ones_own():
    first = run(["idle", "random"], 3, out="theirs")
    both = run({"mine": steady(0.1)}, None, beside="theirs")
    assert n_played() == 3
    assert both["score"]["idle"] == first["score"]["idle"]
    assert both["source"].to_dict() == {"idle": "theirs", "random": "theirs", "mine": ""}
    for policies, keywords, message in (
        ({"idle": "rule"}, {}, "another policy called 'idle'"),
        ("rule", {"seed": 1}, "from another seed"),
        ("rule", {"tracks": "spikes"}, "no results for what was asked"),
    ):
        with pytest.raises(InputError, match=message):
            run(policies, beside="theirs", out="refused", **keywords)
        assert not Path("refused").exists()


def test_other_files_and_a_running_command_are_left_alone():
    BOARD.mkdir()
    (BOARD / "index.html").write_text("mine")
    with pytest.raises(InputError, match=r"already holds index\.html"):
        run("idle")
    with journal.locked(BOARD), pytest.raises(InputError, match="another command is writing"):
        run("idle", force=True)
    assert (BOARD / "index.html").read_text() == "mine"


def test_a_damaged_line_is_played_again_and_a_later_format_is_refused():
    run("idle")
    whole, path = costs(BOARD), BOARD / "journal.jsonl"
    lines = path.read_text().splitlines()
    path.write_text("\r\n".join([*lines[:-2], "\0" * 50, lines[-1], ""]), "utf-16")
    with pytest.warns(DataWarning, match=f"line {len(lines) - 1} is damaged"):
        run("idle")
    assert (costs(BOARD), n_played()) == (whole, 1)
    edit(path, '"format": 1', '"format": 2')
    with pytest.raises(InputError, match="upgrade microgym"):
        run("idle", force=True)


def test_a_folder_of_format_1_opens_whole(command):
    shutil.copytree(SAMPLES / "results-1", "old")
    with pytest.warns(RuntimeWarning, match="marked failed"):
        assert command("leaderboard", "--beside", "old", "--out", BOARD)[0] == 0
    then, now = table(Path("old")), table(BOARD)
    for name in ("policy", "status", "score", "cost", "runs", "track"):
        assert now[name].fillna(0).tolist() == pytest.approx(then[name].fillna(0).tolist())


def test_users_names_stay_text():
    name = '=HYPERLINK("a")|<b>_x & 5% \\input{y}\n[z]'
    edit(Path("yard.toml"), '"yard"', '"@yard"')

    class Counting(microgym.Policy):
        def metrics(self):
            return {"=1+1": 2, "cost": 3, "words": "none"}

    run({name: Counting(), "zoë": "idle"}, 1)
    for file in ("leaderboard", "episodes", "head_to_head"):
        with (BOARD / f"{file}.csv").open(newline="", encoding="utf-8") as text:
            cells = {cell for row in csv.reader(text) for cell in row}
        assert {f"'{name}", "'@yard", "zoë"} < cells
        assert not any(cell.startswith(("=", "@")) for cell in cells)
    assert table(BOARD, "episodes")["metric.cost"][0] == 3
    markdown, latex = ((BOARD / f"leaderboard.{end}").read_text("utf-8") for end in ("md", "tex"))
    assert r'=HYPERLINK("a")\|\<b\>\_x \& 5% \\input{y} \[z\] |' in markdown
    assert r"\textless{}b\textgreater{}\_x \& 5\% \textbackslash{}input\{y\} {[}z{]} &" in latex


def test_a_policy_cannot_report_the_simulators_metrics():
    class Boasting(microgym.Policy):
        def metrics(self):
            return {"unserved_kwh": 0}

    with pytest.raises(InputError, match="simulator measures unserved_kwh"):
        microgym.rollout(make("yard.toml"), Boasting())


def test_labels_on_the_command_line():
    Path("lr=0.1").mkdir()
    options = ["a=runs/0", "a = runs/1", "ppo,seed=1", "few=three-stage,n_kept=2", "lr=0.1", "m:f"]
    options += ["PPO, gamma=0.9=lr=0.1"]
    assert from_options(options) == {
        "a": ["runs/0", "runs/1"],
        "ppo,seed=1": ["ppo,seed=1"],
        "few": ["three-stage,n_kept=2"],
        "lr=0.1": ["lr=0.1"],
        "m:f": ["m:f"],
        "PPO, gamma=0.9": ["lr=0.1"],
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--policy", "mcp"], "did you mean 'mpc'"),
        (["--policy", "ppo"], "not for 'yard'"),
        (["--policy", "a/agent", "--policy", "b/agent"], "label them"),
        (["--policy", "idle", "--policy", "idle=rule"], "label them"),
        (["--policy", "x=ppo", "--policy", "x=ppo,seed=0"], "none of them twice"),
        (["--track", "outage"], "did you mean 'outages'"),
        (["--split", "tset"], "did you mean 'test'"),
        (["--scenario", "yard.toml"], "each scenario once"),
        (["--beside", "publish"], '"published"'),
        (["--beside", "published"], "only for community"),
        (["--timeout", "0"], "above 0"),
        (["--jobs", "2", "--scheduler", "here"], "not both"),
    ],
)
def test_bad_options_are_refused_before_any_work(command, options, message):
    code, text = command(*ARGUMENTS, *options)
    assert (code, message in text, BOARD.exists()) == (1, True, False), text


def test_force_and_remove_keep_a_copy_of_what_they_drop(command):
    first = run({"mine": steady(0.1), "idle": "idle", "again": "idle"})
    run({"other": steady(0.2)}, force=True)
    assert not (BOARD / "replaced").exists()
    run({"mine": steady(0.3)}, force=True)
    (kept,) = (BOARD / "replaced").iterdir()
    assert run([], beside=kept, out=None)["cost"]["mine"] == first["cost"]["mine"]
    assert command("leaderboard", "--out", BOARD, "--remove", "mine", "--remove", "idle")[0] == 0
    rows = table(BOARD).set_index("policy")
    assert rows["status"].to_dict() == {"other": "complete", "again": "complete"}
    assert len(stored(BOARD)) == 5 * 2  # with the three references
    assert len(list((BOARD / "replaced").iterdir())) == 2
    code, text = command("leaderboard", "--out", BOARD, "--remove", "othr")
    assert code
    assert "did you mean 'other'" in text


def test_force_keeps_a_copy_in_other_commands(command):
    for words in (["new", "site"], ["run", "yard.toml", "--policy", "idle", "--out", "site"]):
        assert command(*words)[0] == 0
        (path := Path("site", "scenario.toml" if "new" in words else "steps.csv")).write_text(
            "mine"
        )
        assert command(*words, "--force")[0] == 0
        assert [e.read_text() for e in Path("site").glob(f"replaced/*/{path.name}")] == ["mine"]


def test_a_bound_is_kept_for_its_own_episode_alone(monkeypatch):
    monkeypatch.setenv("MICROGYM_CACHE", "cache")
    solved, solve = [], trials.solve_hindsight
    monkeypatch.setattr(trials, "solve_hindsight", lambda *key: solved.append(key) or solve(*key))

    def bound(**keywords):
        solved.clear()
        return run(["idle"], 1, out=None, **keywords)["bound"]["idle"], len(solved)

    wanted = bound()[0]
    assert bound() == (wanted, 0)
    (path,) = Path("cache", "bounds").iterdir()
    whole = path.read_bytes()
    for keywords in ({"seed": 1}, {"tracks": "spikes"}, {"uncertainty": "none"}):
        assert bound(**keywords)[1] == 1
    other = next(each for each in path.parent.iterdir() if each != path).read_bytes()
    for broken in (whole[:-9], whole.replace(b'"bound":', b'"bound":1'), other, b""):
        path.write_bytes(broken)
        assert bound() == (wanted, 1)
    with monkeypatch.context() as patch:
        patch.setattr(env_config, "software_hash", lambda: "a later version")
        assert bound() == (wanted, 1)
    edit(Path("yard.toml"), "capacity_kwh = 200", "capacity_kwh = 300")
    assert bound()[0] < wanted
    monkeypatch.setenv("MICROGYM_CACHE", "yard.toml")  # nothing can be written there
    assert bound()[1] == 1


def test_a_folder_stays_usable_where_the_file_system_has_no_locks(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    run("idle")
    (BOARD / ".lock").write_text("4711\nanother-node\n")
    (BOARD / ".journal.jsonl.4711.part").touch()
    assert set(run("random").index) == {"idle", "random"}
    assert not list(BOARD.glob("*.part"))


@pytest.mark.parametrize("n_days", [7, 8, 14, 16, 28])
def test_a_few_days_meet_the_weekdays_evenly(n_days):
    dates = make("yard.toml", split="test").unwrapped.dates
    days = env_config.spread_days(dates, n_days)
    counts = np.bincount([date.fromisoformat(day).weekday() for day in days], minlength=7)
    assert (len(set(days)), counts.min() > 0, np.ptp(counts) <= 2) == (n_days, True, True)
    assert len({dates.index(day) // 7 for day in days}) == min(n_days, 8)


@pytest.mark.parametrize("label", ["a\r=1+1", "a\r\n@b", "\r-1"])
def test_a_carriage_return_does_not_tear_a_row(label):
    run({label: "idle"}, 1)
    with (BOARD / "leaderboard.csv").open(newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["scenario", "yard"]


def test_names_do_not_make_a_site_a_shipped_one_nor_a_policy_the_rule():
    sites = [
        microgym.load_scenario("yard.toml").model_copy(update={"name": name})
        for name in ("reserve", "charging", "islanded")
    ]
    rows = microgym.evaluate(sites, {"rule": "random", "best": "mpc", "ours": "rule"}, 1, out=BOARD)
    assert rows["cost_per_year"].tolist() == pytest.approx(365 * rows["cost"])
    _, title, text = (BOARD / "leaderboard.md").read_text().split("\n\n")[1:4]
    assert title == "## Overall, on reserve, charging, islanded"
    cells = [line.split("|") for line in text.splitlines()[2:]]
    beats = {row[2].strip(): row[-2].strip() for row in cells}
    assert (beats["rule"], beats["ours"]) == ("0%", "")


def test_one_label_holds_an_agent_for_each_scenario():
    other = microgym.load_scenario("yard.toml").model_copy(update={"name": "other"})
    levels = {"yard": 0.1, "other": 0.5}
    agents = [microgym.Agent(steady(level), scenario=name) for name, level in levels.items()]
    rows = microgym.evaluate(["yard.toml", other], {"mine": agents}, 1, out=BOARD)
    assert rows["runs"].tolist() == [1, 1]
    for row in table(BOARD, "episodes").itertuples():
        alone = microgym.rollout(make(other), steady(levels[row.scenario]), row.day, 0)
        assert row.cost == pytest.approx(alone.cost)


def test_a_row_is_removed_though_it_stands_beside(command):
    run(["idle", "random"], 1, out="first")
    words = *ARGUMENTS, "--policy", "rule", "--beside", "first", "--jobs", 1
    for _ in range(2):  # when the folder lacks it too
        assert command(*words, "--remove", "random")[0] == 0
        assert set(table(BOARD)["policy"]) == {"idle", "rule"}
    assert "did you mean" in command(*words, "--remove", "idl")[1]


@pytest.mark.parametrize(
    "call",
    [
        lambda: run("idle", episode_days=10**30),
        lambda: run("idle", n_seeds=10**12),
        lambda: run("idle", jobs=10**6),
        lambda: microgym.sb3_env("yard.toml", 10**7),
        lambda: gymnasium.make_vec("microgym/Community-v0", 10**5, episode_days=99, split="all"),
        lambda: first_view(make("yard.toml")).sample(10**10),
        lambda: first_view(make("yard.toml")).history(10**10),
    ],
)
def test_an_absurd_count_is_refused_before_any_work(call):
    with pytest.raises(InputError, match="the limit is"):
        call()
