"""The reproductions' measures against worked cases, and their reports against their tables."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import Script, make, site
from scipy import stats

import microgym
from microgym.reproduce import PAPERS, du, fan
from microgym.reproduce.lei import cases as lei_cases
from microgym.reproduce.lei import findings as lei
from microgym.reproduce.report import compare
from microgym.reproduce.variants import paper_env
from microgym.reproduce.wang import findings as wang
from microgym.reproduce.wang.cases import Day, tail_risk
from microgym.reproduce.xu import cases as xu_cases
from microgym.reproduce.xu import findings as xu


def test_the_energy_balance_ratio_counts_what_the_policy_did_not_cut_itself():
    sun = [50, 45, 30, 10, *[50] * 20]
    env = make(site(sun=sun, grid=None, hall={"max_curtail_share": 0.5}))
    episode = microgym.rollout(env, Script({"hall.curtail": 0.2}))
    assert du.energy_balance_ratio(episode)[:4] == pytest.approx([1, 1, 30 / 40, 10 / 40])


def test_var_and_cvar_are_those_of_the_costly_tail():
    costs = stats.norm.ppf((np.arange(20000) + 0.5) / 20000)
    assert tail_risk(costs) == pytest.approx((1.645, 2.063), abs=2e-3)


def test_a_verdict_is_that_of_the_paired_interval():
    low, high = pd.Series([0.0, 100, 200, 300]), pd.Series([1.0, 102, 203, 304])
    found = compare("a", "b", high, ">", low)
    assert found[2:] == ("152.50 against 150.00 ± 2.05", "holds", "4 of 4", "")
    assert stats.ttest_rel(high, low).confidence_interval() == pytest.approx((0.45, 4.55), abs=0.01)
    assert compare("a", "b", high - 0.5, ">", low).verdict == "undecided"
    assert compare("a", "b", high, "<", low).verdict == "fails"
    assert compare("a", "b", low, "<", low + 1e-9).verdict == "fails"  # a tie is no difference
    assert compare("a", "b", high[:1], ">", low[:1]).verdict == "undecided"
    assert compare("a", "b", -0.05, "<", 0.0)[2:4] == ("-0.05 against 0.00", "holds")


def test_a_finding_that_does_not_hold_is_judged_again_with_one_change():
    low, high = pd.Series([1.0, 1]), pd.Series([2.0, 2])
    changed = "Swapped", low, high
    found = compare("a", "b", high, "<", low, 0, changed)
    assert (found.verdict, found.cause) == ("fails", "Swapped: 1 against 2 ± 0, holds")
    assert not compare("a", "b", low, "<", high, 0, changed).cause


@pytest.mark.parametrize("paper", PAPERS)
def test_each_published_finding_that_fails_has_a_change_under_which_it_does_not(paper):
    path = Path(__file__).parents[2] / "results" / "reproductions" / f"{paper}.json"
    findings = pd.DataFrame(**json.loads(path.read_text("utf-8"))["findings"])
    assert findings.cause[findings.verdict == "fails"].str.endswith(("holds", "undecided")).all()


def test_du(command, tmp_path):
    code, text = command("reproduce", "du", "--days", 1, "--out", "out")
    assert code == 0
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"findings.csv", *du.FILES}
    lowest = (
        pd.read_csv(tmp_path / "out" / "ebr.csv", index_col=[0, 1])
        .loc["method, exact"]
        .min(axis=None)
    )
    first = pd.read_csv(tmp_path / "out" / "findings.csv").iloc[0]
    assert first.ours.startswith(f"{100 * lowest:.1f} against 90.0")
    assert f"{100 * lowest:.1f}" in text
    assert first.verdict == "undecided"  # as any is, on one day
    code, text = command("reproduce", "du", "--out", "out")
    assert code == 1
    assert "--force" in text


@pytest.mark.slow
def test_wang(monkeypatch, tmp_path):
    days, run = [], Day.run
    monkeypatch.setattr(Day, "run", lambda *given: days.append(run(*given)) or days[-1])
    report = wang.run(1, 0)
    report.save(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"findings.csv", *wang.FILES}
    (day,) = days
    for case, episode in day.episodes.items():
        # The plans that are assessed are those that were run.
        assert episode.steps["grid.nomination"][::12].to_numpy() == pytest.approx(
            day.plans[case].nomination_kw
        )
        steps = episode.steps
        net_load_kw = steps.filter(like=".curtailed").sum(axis=1) - steps.filter(
            regex=r"(load|pv|wind)\.kw$"
        ).sum(axis=1)
        assert day.components(case).loc["net", "load and renewables"] == pytest.approx(
            steps["grid.buy_price"] @ net_load_kw / 12
        )
    planned = day.episodes["case 2"].metrics["planned_sd"]
    assert day.frontier.fresh_sd[3.6] == pytest.approx(planned, rel=0.1)


def test_an_unknown_paper_is_refused(command):
    code, text = command("reproduce", "Wang2018")
    assert code == 1
    assert "unknown paper" in text


@pytest.mark.slow
def test_xu(monkeypatch, tmp_path):
    kept = ("as printed, one plan", "as printed, hourly")
    monkeypatch.setattr(xu_cases, "FORMS", {form: xu_cases.FORMS[form] for form in kept})
    monkeypatch.setattr(xu_cases, "PV_BOUNDS", (0.0, 0.3))
    monkeypatch.setattr(xu, "LARGE", "dc-cluster")
    report = xu.run(1, 0)
    report.save(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"findings.csv", *xu.FILES}
    (found,) = [each for each in report.findings if each.finding.startswith("With one plan")]
    printed = pd.read_csv(tmp_path / "stress.csv")[:2]
    assert found.ours.startswith(f"{(printed.off_schedule_kwh + printed.unserved_kwh).mean():.2f}")
    assert pd.read_csv(tmp_path / "days.csv").invented_kw[0] < 0.01
    gains = pd.read_csv(tmp_path / "table2_droop.csv", index_col=0)
    # In every hour, some unit is at the steepest gain that 10 V allow it.
    assert np.isclose(gains * [100, 50, 50], 10).any(axis=1).all()


def test_seeds_are_weighed_by_the_chance_of_an_outage():
    env = paper_env("reserve")
    calm, failing = lei_cases.strata(env, env.dates[0], 0).values()
    # Each unit is out at midnight with its rate, and fails in a step with that over 48.
    assert failing == pytest.approx(1 - np.exp(-(0.008 + 0.005) * (1 + 287 / 48)), abs=0.02)
    assert calm + failing == 1


@pytest.mark.slow
def test_lei(tmp_path):
    report = lei.run(1, 0)
    report.save(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"findings.csv", *lei.FILES}
    days = pd.read_csv(tmp_path / "days.csv", index_col=["study", "case"])
    assert f"{days.cost['methods', 'fixed-reserve']:,.2f}" in report.findings[0].ours
    assert days.outage_hours["outages"].is_monotonic_increasing


@pytest.mark.slow
def test_fan(monkeypatch, tmp_path):
    monkeypatch.setattr(fan, "PARAMETERS", fan.FanParameters(n_sampled=20, n_kept=2))
    fan.run(1, 0).save(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"findings.csv", *fan.FILES}
    costs = pd.read_csv(tmp_path / "contracts.csv", index_col=["factor", "hours"]).cost
    assert costs[0.5, 12] < costs[1.5, 12]
