"""The published results are whole, are what today's code gives, and take a user's rows."""

import filecmp
import shutil
from dataclasses import replace

import publish
import published
import pytest
import snapshot
from boards import stored
from helpers import ROOT, make, slow

import microgym
from microgym.data.downloads import local_copy
from microgym.data.shipped import DOWNLOADED, MAIN_SCENARIOS
from microgym.leaderboard.run.beside import current_published
from microgym.leaderboard.run.env_config import EnvConfig
from microgym.leaderboard.store.journal import PUBLISHED, read_published
from microgym.leaderboard.store.results import ResultStore, difference
from microgym.policies.catalogue import NAMED, Family, family_of

RESULTS = ROOT / "results"
AGAIN = "the published results have drifted; see docs/contributing.md for how to publish them anew"
# In points of score: twice the spread between processors that results/tables.md gives.
SOLVER_POINTS, NETWORK_POINTS, PLAIN_POINTS = 3.5, 1.0, 0.01
RESERVE_POINTS = 17.2  # likewise for the MPCs, where the published arithmetic cannot be had


@pytest.fixture(scope="module")
def store():
    return ResultStore(current_published())


def test_every_published_policy_has_every_test_day_of_the_main_scenarios():
    rows = published.table("leaderboard")
    assert (rows["status"] == "complete").all()
    assert not rows["below_bound"].any()
    for name in MAIN_SCENARIOS:
        own = rows.query(f"scenario == '{name}' and track == 'main'")
        assert (set(own["policy"]) >= {"rule", *SOLVED[name]}, set(own["days"])) == (True, {56})


@pytest.mark.parametrize("name", [*MAIN_SCENARIOS, "dc-cluster-30", "demand-response-33"])
def test_the_papers_systems_have_sixteen_days_on_every_track(name):
    rows = published.table("leaderboard").query(f"scenario == '{name}'")
    of_the_grid = set() if name == "islanded" else {"outages", "spikes"}
    assert set(rows["track"]) == {"main", "paper", "errors"} | of_the_grid
    assert rows["days"].min() >= 16


def test_the_page_is_made_of_todays_parts():
    for part in ("charts.js", "controls.js", "style.css"):
        source = (PUBLISHED.parents[1] / "report" / "web" / part).read_text("utf-8").strip()
        assert source in (RESULTS / "index.html").read_text("utf-8"), (
            "run python scripts/publish.py"
        )


def test_they_are_of_todays_scenarios_data_and_rule(store):
    for old in store.tasks.values():
        keywords = old.track, "test", "data", 1.0, 0, old.episode_days
        config = EnvConfig(microgym.load_scenario(old.scenario), *keywords)
        if config.needs_no_data_for(old) and not local_copy("ausgrid-home"):
            continue
        new = config.task(config.build(), list(old.week_of))
        assert not difference(old.model_copy(update={"software_hash": new.software_hash}), new), (
            AGAIN
        )


@pytest.fixture(scope="module")
def pool():
    with snapshot.pinned_arithmetic() as pool:
        yield pool


def cost_of(config, name, day):
    if name == "causal-bound":
        return microgym.causal_bound(config.build(), day, 0)
    return microgym.rollout(config.build(), name, day, 0).cost


def replay(store, scenario, track, policy, place, pool=None):
    """With a `pool`, it runs under the arithmetic that the rows were published with."""
    task, row = store.tasks[scenario, track], store.rows[scenario, track, policy]
    days = list(task.week_of)
    day, name = days[place % len(days)], row.hashes[-1]
    keywords = track, "test", "data", 1.0, 0, task.episode_days
    config = EnvConfig(microgym.load_scenario(scenario), *keywords)
    room = sum(
        store.result(task, "rule", d).cost - store.result(task, "oracle", d).bound for d in days
    )
    points = SOLVER_POINTS if row.uses_solver else NETWORK_POINTS
    if not row.uses_solver and family_of(policy) in (Family.SIMPLE, Family.FITTED):
        points = PLAIN_POINTS
    if pool and family_of(policy) == Family.MPC and not snapshot.has_avx2():
        points = RESERVE_POINTS
    allowed = room / len(days) * points / 100
    result = store.result(task, name, day)
    cost = pool.submit(cost_of, config, name, day).result() if pool else cost_of(config, name, day)
    assert cost == pytest.approx(result.cost, abs=allowed), AGAIN
    if name == "oracle":
        assert microgym.lower_bound(config.build(), day, 0) == pytest.approx(
            result.bound, abs=allowed / 10
        ), AGAIN


SOLVED = {
    "community": ["mpc", "mean-variance", "uncoordinated", "oracle", "causal-bound"],
    "islanded": ["stochastic-mpc", "hierarchical-mpc", "oracle"],
    "dc-cluster": ["robust-admm", "robust-central", "oracle", "robust-admm-tuned"],
    "reserve": ["bilayer-reserve", "fixed-reserve"],
    "demand-response": ["three-stage", "mpc-no-plan"],
}


@pytest.mark.parametrize("scenario", MAIN_SCENARIOS)
def test_a_sample_of_the_main_table_replays(store, pool, scenario):
    plain = [
        row.policy
        for row in store.rows_of(store.tasks[scenario, "main"])
        if row.policy in NAMED and not row.uses_solver
    ]
    for place, policy in enumerate([*plain, *SOLVED[scenario]]):
        replay(store, scenario, "main", policy, 11 * place + len(scenario), pool)


@pytest.mark.parametrize("track", ["errors", "outages", "spikes"])
def test_a_sample_of_the_stress_track_replays(store, pool, track):
    for place, policy in enumerate(["rule", "mpc", "imitation"]):
        replay(store, "community", track, policy, 3 * place + len(track), pool)


@pytest.mark.parametrize("place", slow(5))
def test_a_day_of_every_row_replays(store, pool, place):
    takes_an_hour = ("district", "main", "stochastic-mpc")
    for key in sorted(store.rows.keys() - {takes_an_hour}):
        if key[0] not in DOWNLOADED or local_copy("ausgrid-home"):
            replay(store, *key, place, pool)


@pytest.mark.parametrize("policy", ["rule", "fitted-value", "mpc"])
def test_a_day_of_charging_replays(store, pool, policy):
    replay(store, "charging", "main", policy, 20, pool)


@pytest.mark.parametrize(
    ("scenario", "policy", "setting", "value"),
    [
        ("charging", "mpc", "baselines.mpc.rolling.Rolling._slots", (12, 6, 3, 2)),
        ("community", "fitted-value", "policies.fitted.dispatcher.SAVING_SHARE", 1.0),
    ],
)
def test_a_changed_policy_does_not_replay(store, monkeypatch, scenario, policy, setting, value):
    monkeypatch.setattr(f"microgym.{setting}", value)
    with pytest.raises(AssertionError, match="drifted"):
        replay(store, scenario, "main", policy, 20 if scenario == "charging" else 0)


@pytest.mark.usefixtures("measured")
@pytest.mark.parametrize("scenario", ["solar-home", "rye", *slow("district")])
@pytest.mark.parametrize("policy", ["fitted-value", *slow("mpc")])
def test_the_measured_sites_replay(store, pool, scenario, policy):
    replay(store, scenario, "main", policy, 0, pool)


def test_the_solar_homes_rows_need_no_data_and_hold_none(store, monkeypatch):
    monkeypatch.setattr("microgym.leaderboard.run.env_config.MicrogridEnv", None)
    costs = microgym.evaluate("solar-home", [], beside="published").set_index("policy")["cost"]
    assert costs["mpc"] < costs["self-consumption"] == pytest.approx(0.563307, abs=1e-6)
    assert {"fitted-value", "value-mpc"} <= set(costs.index)
    assert not any(each.dispatch for each in store.results.values() if each.scenario in DOWNLOADED)


def test_a_policy_is_added_without_playing_a_baseline(tmp_path):
    n_actions = len(make("islanded").unwrapped.action_names)
    scores = microgym.evaluate(
        "islanded", {"mine": lambda _: [0] * n_actions}, beside="published", out=tmp_path
    ).set_index("policy")
    assert stored(tmp_path, "command")[-1]["episodes"] == 56
    before = (
        published.table("leaderboard")
        .query("scenario == 'islanded' and track == 'main'")
        .set_index("policy")
    )
    assert scores["score"].drop("mine").to_dict() == pytest.approx(before["score"].to_dict())
    assert scores["source"].value_counts().to_dict() == {"published": len(before), "": 1}


def test_a_policy_may_be_unpublished_and_its_old_versions_rows_are_not_shown(monkeypatch):
    monkeypatch.setitem(NAMED, "novel", NAMED["idle"])
    monkeypatch.setitem(NAMED, "mpc", replace(NAMED["mpc"], version=99))
    shown = set(microgym.evaluate("community", "novel", 1, beside="published")["policy"])
    assert shown & {"novel", "mpc", "mpc-no-plan"} == {"novel", "mpc-no-plan"}


def test_publishing_one_policy_rewrites_its_own_part_alone(tmp_path):
    shutil.copytree(PUBLISHED, folder := tmp_path / "parts")
    changed = ResultStore(read_published())
    result = next(each for each in changed.results.values() if each.hash == "mpc")
    changed.add(result.model_copy(update={"cost": 1.0}))
    publish.write_parts(changed, [], folder)
    parts = [path.name for path in PUBLISHED.iterdir()]
    assert filecmp.cmpfiles(PUBLISHED, folder, parts, shallow=False)[1:] == (["mpc.jsonl.gz"], [])


def test_an_edited_simulator_is_not_scored_beside_them(monkeypatch):
    monkeypatch.setattr("microgym.envs.record.episode.LEDGER", ("grid",))
    with pytest.raises(microgym.InputError, match="another version of the simulator"):
        microgym.evaluate("community", [], beside="published")


def test_an_edited_baseline_is_played_anew(monkeypatch):
    monkeypatch.setattr(
        "microgym.baselines.mpc.deterministic.Mpc.act", lambda _, view: view.encode({})
    )
    costs = microgym.evaluate("community", "mpc", 1, beside="published").set_index("policy")["cost"]
    assert costs["mpc"] > costs["mpc-no-plan"] + 100


@pytest.mark.slow
def test_an_edited_baseline_under_a_label_stands_beside_the_published(monkeypatch, tmp_path):
    def costs(policies, **keywords):
        scores = microgym.evaluate("community", policies, 1, out=tmp_path, **keywords)
        return scores.set_index("policy")

    before = microgym.evaluate("community", [], 1, beside="published").set_index("policy")
    monkeypatch.setattr(
        "microgym.baselines.mpc.deterministic.Mpc.act", lambda _, view: view.encode({})
    )
    monkeypatch.setattr("microgym.baselines.mpc.deterministic.Mpc.plan", lambda *_: None)
    rows = costs({"new": "mpc", "one seed": "ppo,seed=1"}, beside="published")
    assert rows["cost"].drop(["new", "one seed"]).to_dict() == before["cost"].to_dict()
    assert rows["cost"]["new"] == pytest.approx(rows["cost"]["idle"])
    # The user's own run takes a published row's place, and keeps it.
    for rows in (costs(["mpc"]), costs(["idle"], beside="published")):
        assert (rows["cost"]["mpc"], rows["source"]["mpc"]) == (rows["cost"]["new"], "")
