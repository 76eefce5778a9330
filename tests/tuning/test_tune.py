"""The search against a known optimum, and the command on a user's own site."""

from functools import partial

import optuna
import pandas as pd
import pytest
from boards import stored

import microgym
from microgym.baselines.search_ranges import OneOf
from microgym.policies.catalogue import NAMED
from microgym.policies.settings import read_settings
from microgym.tuning.search import search
from microgym.tuning.space import Space, ranges_of

PAPERS = ("mean-variance", "robust-admm", "hierarchical-mpc", "bilayer-reserve", "three-stage")


def test_every_range_holds_its_default_and_only_values_that_the_policy_takes():
    tunable = list(filter(ranges_of, NAMED))
    assert set(PAPERS) <= set(tunable)
    for space in map(Space.of, tunable):
        for key, each in space.ranges.items():
            default = space.defaults[key]
            values = each.values if isinstance(each, OneOf) else (each.low, each.high)
            assert (
                default in values if isinstance(each, OneOf) else each.low <= default <= each.high
            )
            for value in values:
                policy = microgym.make_policy(space.policy({key: value}))
                assert getattr(policy._parameters, key) == value
    assert "holds_commitment" not in ranges_of("mean-variance")  # without it, the method is mpc


def test_of_two_ways_to_bound_the_errors_a_trial_has_one():
    both = {"error_share": 0.2, "coverage": 0.5}
    assert Space.of("robust-admm").policy(both) == "robust-admm,coverage=0.5"
    for key, value in both.items():
        assert not both.keys() & Space.of(f"robust-admm,{key}={value}").ranges.keys()
    assert "error_share" in Space.of("robust-admm,coverage=none").ranges
    with pytest.raises(microgym.InputError, match="give one of them"):
        microgym.make_policy("robust-admm", **both)


@pytest.mark.parametrize("name", PAPERS)
def test_a_tuned_name_is_its_method_at_searched_values_which_may_be_changed(name):
    preset, space = NAMED[f"{name}-tuned"].preset, Space.of(name)
    assert preset.keys() <= space.ranges.keys()
    tuned = microgym.make_policy(f"{name}-tuned")._parameters
    assert tuned == microgym.make_policy(name, **preset)._parameters != type(tuned)()
    for key, default in space.defaults.items():
        assert (
            getattr(microgym.make_policy(f"{name}-tuned", **{key: default})._parameters, key)
            == default
        )


class Bowl:
    """Costs that are least at a reserve of 0.05, on quarter-hours. Some settings fail."""

    def __init__(self):
        self.rows = {}

    def __call__(self, policies):
        for policy in policies:
            values = read_settings("", policy.partition(",")[2])
            slots = values.get("slots_per_hour", 1)
            cost = 100 * abs(values.get("reserve_share", 0.1) - 0.05) + (slots == 1)
            cost, fallbacks = (-1, 99) if values.get("reserve_share", 0) > 0.15 else (cost, 0)
            status = "failed" if slots == 2 else "complete"
            self.rows[policy] = [policy, cost, status, "a fault", fallbacks, 1]
        columns = ["policy", "cost", "status", "reason", "fallbacks", "days"]
        return pd.DataFrame(self.rows.values(), columns=columns)


def searched(n_trials, policy="three-stage,n_kept=3,penalty_factor=1", bowl=None):
    return search(Space.of(policy), bowl or Bowl(), n_trials, 0, lambda *_: None)


def test_it_nears_a_known_optimum_and_holds_what_is_given():
    ranked = searched(32)
    assert 0 <= ranked["cost"].iloc[0] < 0.5
    assert ranked.index.str.startswith("three-stage,n_kept=3,penalty_factor=1").all()
    assert set(ranked["status"]) == {"complete"}


def test_the_trials_do_not_depend_on_the_samplers_defaults(monkeypatch):
    bowls = Bowl(), Bowl()
    for is_on, bowl in zip((False, True), bowls, strict=True):
        sampler = partial(optuna.samplers.TPESampler, constant_liar=is_on, multivariate=is_on)
        monkeypatch.setattr(optuna.samplers, "TPESampler", sampler)
        searched(20, bowl=bowl)
    assert list(bowls[0].rows) == list(bowls[1].rows)


def test_a_longer_search_starts_with_the_trials_of_a_shorter_and_with_the_default():
    short, long = Bowl(), Bowl()
    searched(14, bowl=short)
    searched(20, bowl=long)
    assert list(long.rows)[: len(short.rows)] == list(short.rows)
    assert next(iter(short.rows)) == "three-stage,n_kept=3,penalty_factor=1"


def test_a_search_in_which_nothing_runs_gives_the_reason():
    with pytest.raises(microgym.InputError, match="no setting of three-stage ran: a fault"):
        searched(2, "three-stage,slots_per_hour=2")


@pytest.mark.filterwarnings("ignore:.*under six days")
@pytest.mark.slow
def test_the_command_tunes_on_validation_days_and_goes_on(command, workshop, tmp_path):
    words = ["tune", workshop, "--policy", "hierarchical-mpc,price_rounds=0", "--days", 1]
    assert command(*words, "--trials", 1, "--jobs", 1)[0] == 0
    code, text = command(*words, "--trials", 2, "--jobs", 1)
    folder = tmp_path / "runs" / "tune-workshop-hierarchical-mpc"
    second = [each for each in stored(folder, "command") if "--trials 2" in each["command"]]
    assert (code, sum(each.get("episodes", 0) for each in second)) == (0, 1)
    (best,) = [line.removeprefix("--policy ") for line in text.splitlines() if line[:2] == "--"]
    scores = pd.read_csv(folder / "leaderboard.csv")
    again = microgym.evaluate(workshop, [best], 1, split="validation")
    assert (again["cost"][0], len(scores)) == (pytest.approx(scores["cost"].min()), 2)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("mpc", "mpc has no parameters to search; those with some are hierarchical-mpc"),
        ("three-stge", "three-stage"),
        ("three-stage,reserve=1", "unknown parameter"),
        ("three-stage,n_kept=1,reserve_share=0,penalty_factor=1,slots_per_hour=1", "nothing to"),
    ],
)
def test_what_cannot_be_tuned_is_refused(command, tmp_path, policy, message):
    code, text = command("tune", "reserve", "--policy", policy)
    assert (code, message in text, list(tmp_path.iterdir())) == (1, True, [])
