"""`compare`, sweeps, and policies' own metrics."""

import numpy as np
import pandas as pd
import pytest
from boards import ARGUMENTS, policies, set_up, table
from helpers import SAMPLES, battery, edit, make, site

import microgym


def test_the_parts_of_a_users_agent_add_up_to_the_leaderboards_difference(command, tmp_path):
    module = set_up(tmp_path)
    asked = policies(f"mine={module}:Noisy", "mpc")
    assert command(*ARGUMENTS, *asked, "--days", 3, "--jobs", 1)[0] == 0
    words = ["compare", "board", "mine", "mpc", "--out", "why", "--shown", 1]
    assert "give the file of 'yard'" in command(*words)[1]
    code, text = command(*words, "--scenario", "yard.toml")
    assert (code, "Warning" in text) == (0, False), text
    saving = table(tmp_path / "board", "head_to_head").query("policy == 'mpc'").iloc[0]
    items, hours, episodes = (
        table(tmp_path / "why", f"by_{e}") for e in ("item", "hour", "episode")
    )
    sums = items["difference"][:-1].sum(), hours["difference"].sum(), episodes["difference"].mean()
    assert sums == pytest.approx([saving["saving"]] * 3)
    assert items["high"].iloc[-1] == pytest.approx(saving["saving_high"])
    shown = table(tmp_path / "why", "day_1")
    assert shown["time"][0][:10] == episodes["day"][episodes["difference"].abs().idxmax()]
    assert shown["planned_at"].nunique() == 24
    assert b"/MediaBox [ 0 0 252 " in (tmp_path / "why" / "by_item.pdf").read_bytes()
    assert "--force" in command(*words, "--scenario", "yard.toml")[1]
    (tmp_path / f"{module}.py").rename(tmp_path / "moved_agents.py")
    words += ["--scenario", "yard.toml", "--force"]
    assert "mine=POLICY" in command(*words)[1]
    words[2] = "mine=moved_agents:Noisy"
    assert command(*words)[0] == 0
    edit(tmp_path / "yard.toml", "peak_kw = 100", "peak_kw = 90")
    assert "another version of the scenario" in command(*words)[1]


def test_published_rows_are_replayed_with_all_their_training_runs(tmp_path):
    scores = microgym.evaluate("community", [], 2, beside="published", out=tmp_path / "board")
    found = microgym.compare(
        tmp_path / "board", "ppo", "fitted-value", tmp_path / "why", format="svg"
    )
    costs = scores.set_index("policy")["cost"]
    assert found.by_item["difference"].iloc[-1] == pytest.approx(
        costs["ppo"] - costs["fitted-value"]
    )
    assert found.by_hour["first"].sum() == pytest.approx(costs["ppo"], abs=0.5)
    assert "community_battery.marginal_value" in table(tmp_path / "why", "day_2")
    assert 'width="252pt"' in (tmp_path / "why" / "by_hour.svg").read_text("utf-8")


def test_an_object_must_be_given_again_and_a_changed_one_is_named(tmp_path):
    scenario, zero = site(battery=[battery()]), lambda _: np.zeros(2)
    microgym.evaluate(scenario, {"$a_{": zero, "rule": "rule"}, 1, out=tmp_path)
    with pytest.raises(microgym.InputError, match="was a Python object"):
        microgym.compare(tmp_path, "$a_{", "rule", scenario=scenario)
    with pytest.warns(UserWarning, match="has changed since"):
        other = {"$a_{": lambda _: np.ones(2)}
        microgym.compare(
            tmp_path, "$a_{", "rule", tmp_path / "why", scenario=scenario, policies=other
        )


def test_mpc_and_fitted_value_tell_what_they_thought():
    env = make(
        site(price=[0.1] * 12 + [0.3] * 12, battery=[battery("pack", wear_cost=0)]),
        uncertainty="none",
    )
    episode = microgym.rollout(env, mpc := microgym.make_policy("mpc"), seed=0)
    assert [*mpc.planned] == [*episode.planned] == [*range(0, 288, 12)]
    assert mpc.planned[0].index[-1] == mpc.planned[276].index[-1] == 288
    assert mpc.planned[0]["pack.kwh"][144] == pytest.approx(episode.steps["pack.kwh"].iloc[143])
    assert mpc.planned[12]["pack.power"].iloc[0] == pytest.approx(
        episode.steps["pack.kw"].iloc[12], abs=1e-4
    )
    assert "as planned" in episode.plot().axes[-1].get_legend_handles_labels()[1]
    episode = microgym.rollout(
        make("community"), fitted := microgym.make_policy("fitted-value"), seed=0
    )
    values, steps = fitted.marginal_values["mg1_battery"], episode.steps
    gives = steps["mg1_battery.kw"] > 140  # at nearly full power, and so only at a higher price
    assert gives.any()
    assert (steps["grid.sell_price"] > values)[gives].all()
    assert "marginal value" in episode.plot().axes[-1].get_ylabel()


def test_a_policys_own_metrics_reach_the_table_with_intervals(tmp_path):
    class Counting(microgym.Policy):
        def act(self, view):
            self.month = view.time.month
            return view.encode({})

        def metrics(self):
            return {"<b>month": self.month, "steady": 2, "never": np.nan}

    scores = microgym.evaluate(
        site(battery=[battery()]), {"mine": Counting(), "rule": "rule"}, 8, out=tmp_path
    )
    mine, rule = (scores.set_index("policy").loc[each] for each in ("mine", "rule"))
    months = table(tmp_path, "episodes").query("policy == 'mine'")["<b>month"]
    assert mine["metric.<b>month"] == pytest.approx(months.mean())
    margin = mine["metric_high.<b>month"] - months.mean()
    assert margin == pytest.approx(2.365 * months.sem(), rel=0.05)  # Student's, for eight weeks
    assert mine["metric_low.steady"] == pytest.approx(2)
    assert pd.isna(rule["metric.steady"])
    assert "&lt;b&gt;month" in (tmp_path / "index.html").read_text("utf-8")


def test_a_sweep_of_capacity_gives_the_closed_form(command, tmp_path):
    store = battery(
        power_kw=50,
        initial_soc=0,
        min_soc=0,
        max_soc=1,
        wear_cost=0,
        charge_efficiency=1,
        discharge_efficiency=1,
        surplus_value=0,
    )
    scenario = site(100, price=[0.1] * 12 + [0.3] * 12, battery=[store])
    sweep = {"battery.capacity_kwh": [0, 50, 100], "grid.import_fee": [0, 0.05]}
    scores = microgym.evaluate(scenario, "oracle", 2, sweep=sweep, out=tmp_path)
    exact = (
        480 + 2400 * scores["sweep.grid.import_fee"] - 0.2 * scores["sweep.battery.capacity_kwh"]
    )
    assert (len(scores), scores["cost"].tolist()) == (6, pytest.approx(exact.tolist(), abs=0.01))
    curves = table(tmp_path, "sweep")
    assert curves["change_high"].tolist() == pytest.approx(
        (-0.2 * curves["value"]).tolist(), abs=0.01
    )
    assert (tmp_path / "sweep.pdf").exists()
    assert not (tmp_path / "overall.csv").exists()


def test_shipped_weights_run_across_a_sweep_where_they_fit(command, tmp_path):
    words = ["leaderboard", "--scenario", "islanded", "--days", 1, "--jobs", 1, "--out", "board"]
    words += [*policies("fitted-value", "merit-order"), "--sweep", "error_scale=1,2"]
    name = make("islanded").unwrapped.scenario.microgrid[0].battery[0]
    with pytest.warns(UserWarning, match="fitted-value is left out"):
        code, text = command(
            *words, "--sweep", f"{name.name}.capacity_kwh=0,{name.capacity_kwh},999"
        )
    assert code == 0, text
    own = table(tmp_path / "board").query("policy == 'fitted-value'")
    plain = microgym.evaluate("islanded", "fitted-value", 1)["cost"][0]
    assert (own["cost"].nunique(), own["cost"].iloc[0]) == (4, pytest.approx(plain))
    found = microgym.compare(
        "board",
        "fitted-value",
        "merit-order",
        scenario="islanded",
        at={"error_scale": 2, f"{name.name}.capacity_kwh": 999},
    )
    assert found.by_hour["first"].sum() == pytest.approx(own["cost"].iloc[-1])


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("batery.capacity_kwh=1", "did you mean 'battery'"),
        ("battery.capacity=1", "capacity_kwh"),
        ("battery.capacity_kwh=-1", "capacity_kwh"),
        ("battery.capacity_kwh", "a key and its numbers"),
        ("capacity_kwh=1", "as in battery.capacity_kwh"),
        ("error_scale=nan", "finite numbers"),
    ],
)
def test_a_faulty_sweep_is_refused(command, option, message):
    code, text = command(
        "leaderboard",
        "--scenario",
        "islanded",
        "--policy",
        "idle",
        "--out",
        "board",
        "--sweep",
        option,
    )
    assert (code, message in text) == (1, True), text


@pytest.mark.parametrize("release", ["7a9e89f", "7d6375c"])
def test_it_works_on_a_folder_of_each_release(release):
    folder = SAMPLES / f"board-{release}"
    then = table(folder).set_index("policy")["cost"]
    with pytest.warns(UserWarning, match="'mpc' has changed since"):
        found = microgym.compare(folder, "mpc", "merit-order", n_shown=1)
    assert found.by_item["difference"][:-1].sum() == pytest.approx(
        then["mpc"] - then["merit-order"]
    )
    assert found.by_hour["second"].sum() == pytest.approx(then["merit-order"])


def test_a_point_of_a_sweep_of_ones_own_file_is_compared(command, tmp_path):
    set_up(tmp_path)
    asked = [*policies("idle", "rule"), "--sweep", "pack.capacity_kwh=0,100", "--days", 1]
    assert command(*ARGUMENTS, *asked, "--jobs", 1)[0] == 0
    words = ["compare", "board", "idle", "rule", "--scenario", "yard.toml", "--out", "why"]
    assert "--at KEY=VALUE" in command(*words)[1]
    assert command(*words, "--at", "pack.capacity_kwh=100")[0] == 0
    assert "pack.kwh" in table(tmp_path / "why", "day_1")
