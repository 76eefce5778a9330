"""What holds for each paper's method and stochastic MPC: it runs anywhere, and takes parameters."""

import numpy as np
import pytest
from bounds import costs_above_bound
from helpers import battery, generator, lightened, make, play, site, slow
from random_systems import networked_scenario, random_scenario

import microgym
from microgym.baselines.solver.form import SolveError
from microgym.baselines.solver.program import Program

METHODS = ["hierarchical-mpc", "robust-admm", "robust-central", "mean-variance", "uncoordinated"]
METHODS += ["three-stage", "bilayer-reserve", "fixed-reserve"]
LEI = METHODS[-2:]
METHODS.insert(0, "stochastic-mpc")
each_method = pytest.mark.parametrize("name", METHODS)


def light(name):
    return microgym.make_policy(lightened(name))


def main_cases():
    """CI runs each method on its own system, and on those least like it."""
    in_ci = {
        "community": ("mean-variance", "uncoordinated", "robust-admm", "bilayer-reserve"),
        "islanded": ("hierarchical-mpc", "mean-variance", "three-stage", "bilayer-reserve"),
        "dc-cluster": ("robust-admm", "robust-central", "uncoordinated", "three-stage"),
        "reserve": ("bilayer-reserve", "fixed-reserve", "hierarchical-mpc"),
        "demand-response": ("three-stage", "robust-admm", "mean-variance"),
    }
    for scenario, names in in_ci.items():
        for name in METHODS:
            is_slow = name not in (*names, "stochastic-mpc")
            yield pytest.param(scenario, name, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.parametrize(("scenario", "name"), [*main_cases()])
def test_it_plans_and_acts_on_every_main_scenario(scenario, name):
    policy = light(name)
    steps = play(make(scenario), policy, 14, "2020-06-03")
    assert policy.metrics()["fallbacks"] == 0
    assert steps.filter(like="unserved.kw").sum(axis=1).mean() < 0.5


def test_on_the_example_all_come_close_to_the_bound(workshop):
    env = make(workshop, uncertainty="none")
    above = costs_above_bound(env, ["idle", *map(lightened, METHODS)])
    for name in METHODS:
        # The others keep reserve even when forecasts are exact.
        share = 1.0 if name in ("three-stage", *LEI) else 0.05
        assert above[lightened(name)] < share * above["idle"]


@pytest.mark.parametrize("seed", [4, *slow(0, 2, 10, 11, 1000, 1001, 1004, 1016, 1017)])
def test_on_random_systems_none_falls_back_or_below_the_bound(seed, tmp_path):
    build = random_scenario if seed < 1000 else networked_scenario
    env = make(build(seed, tmp_path, harsh=False, most_generators=2))
    costs_above_bound(env, map(lightened, METHODS))


@pytest.mark.parametrize("name", METHODS[:6])
def test_each_day_gets_its_nomination_reservation_and_calls(name):
    contract = {"max_kw": 20, "max_hours": 3, "capacity_cost": 0.01}
    contract |= {"day_notice_cost": 0.3, "hour_notice_cost": 0.1, "no_notice_cost": 0.35}
    scenario = site(
        price=[0.1] * 2 + [0.4] * 3 + [0.1] * 19,
        hall={"max_curtail_share": 0.5, "contract": contract},
        grid={"deviation_fee": 0.05},
    )
    steps = play(make(scenario, split="all", episode_days=2), light(name), 288 + 72)
    cut_kw = np.repeat([0, 0, 20, 20, 20, 0], 12)
    for day in (steps[:72], steps[288:]):
        assert day["hall.hour_call"].to_numpy() == pytest.approx(cut_kw, abs=1e-4)
        assert day["grid.nomination"].to_numpy() == pytest.approx(50 - cut_kw, abs=1e-4)
    assert steps["cost.deviation"].sum() == pytest.approx(0, abs=1e-3)


@each_method
def test_a_failed_solve_falls_back_to_the_rule_and_is_counted(name, monkeypatch):
    def fail(*arguments):
        raise SolveError

    env = make(site(price=0.3, generator=[generator(start_cost=1)], battery=[battery()]))
    monkeypatch.setattr(Program, "solve_linear", fail)
    policy = light(name)
    assert play(env, policy, 14).equals(play(env, microgym.make_policy("rule"), 14))
    assert policy.metrics()["fallbacks"] == 14 + (name in ("mean-variance", "uncoordinated"))


def test_parameters_are_set_by_keyword_or_after_the_name_and_label_the_results():
    env = make(site(sun=30, grid=None, hall={"max_curtail_share": 0.7, "curtail_cost": 0.2}))
    made = microgym.make_policy("hierarchical-mpc,cut_weight=1.5", max_rounds=np.int64(3))
    for policy in (made, "hierarchical-mpc, cut_weight = 15e-1,max_rounds=3"):
        episode = microgym.rollout(env, policy)
        assert episode.steps["hall.balancing"].to_numpy() == pytest.approx(20 * 1.5 / 1.9)
    assert microgym.rollout(env, made).policy == "hierarchical-mpc,cut_weight=1.5,max_rounds=3"


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("mean-variance,risk=1", "risk: unknown parameter; did you mean 'risk_weight'"),
        ("mean-variance,risk_weight=-1,n_kept=0", "(?s)2 faults.*risk_weight.*n_kept"),
        ("mean-variance,risk_weight=nan", "risk_weight: must be a finite number"),
        ("mean-variance,risk_weight=high", "risk_weight: must be a valid number; got 'high'"),
        ("mean-variance,risk_weight=3,6", "cannot read '6'.*decimal point"),
        ("mean-variance risk_weight=1", "after a comma"),
        ("mean-variance,n_kept=5,n_kept=6", "set twice"),
        ("mean-varience,n_kept=5", "did you mean 'mean-variance'"),
        ("hierarchical-mpc,cut_weight=0,tracking_weight=0", "cannot both be 0"),
        ("hierarchical-mpc,damping=0", "damping: must be greater than 0"),
        ("robust-admm,replan_hours=25", "replan_hours: must be less than or equal to 24"),
        ("robust-central,penalty=1", "penalty: unknown parameter"),
        ("uncoordinated,runs_community=1", "runs_community: must be a valid boolean"),
        ("rule,horizon=3", "rule has no parameters"),
    ],
)
def test_wrong_parameters_are_refused_before_anything_runs(policy, message):
    with pytest.raises(microgym.InputError, match=message):
        microgym.evaluate(site(), [policy])


def test_the_oracle_cannot_be_made_ahead_of_its_episode():
    with pytest.raises(microgym.InputError, match="give its name to rollout"):
        microgym.make_policy("oracle")
