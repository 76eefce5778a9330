"""The bound without foresight, against backward induction and the laws of the news."""

import numpy as np
import pytest
from helpers import battery, make, site
from scipy import stats

import microgym
from microgym.baselines.bound.hindsight import penalised_bound
from microgym.data.series.market import market_news, market_prices
from microgym.data.uncertainty.news import SCORES, cases_of, normal_surprises
from microgym.data.uncertainty.outages import outage_table
from microgym.envs.base import simulator_of
from microgym.policies.causal import shipped_penalty

LOAD_KW, PRICE, CUT, WEAR, HOLDING, KWH = 10.0, 0.1, 0.02, 0.002, 0.004, 10.0


def started(env, seed, day=None):
    return simulator_of(env.unwrapped).twin(seed, {"day": day})


def cases(simulator):
    setup, start = simulator.setup, int(simulator.draws["start"][0])
    known = setup.scenario, setup.system, setup.keywords.uncertainty
    return [*cases_of(*known, simulator.trace(0), start)]


def market(seed=1, **keys):
    scenario = site(battery=[battery()])
    scenario["series"]["market"] = {"market_seed": seed, **keys}
    scenario["grid"] |= {"buy": "market", "sell": "market"}
    return scenario


def test_market_news_is_standard_normal_and_cannot_be_foretold():
    steps = np.arange(200_000) % 288
    news, prices = market_news(3, steps, 0, scores := np.linspace(-5, 5, 81))
    assert stats.kstest(news, "norm").pvalue > 0.01
    actual = market_prices(3, steps)
    for lag in (1, 2, 3, 12, 288):
        for earlier in (news, actual):
            assert abs(np.corrcoef(news[lag:], earlier[:-lag])[0, 1]) < 4 / len(news) ** 0.5
    met = [np.interp(news[at], scores, prices[:, at]) for at in range(500)]
    assert met == pytest.approx(actual[:500], abs=0.003)


def test_surprises_have_a_mean_of_zero_by_quadrature():
    news = np.linspace(-9, 9, 360_001)
    means = np.average(normal_surprises(news), axis=1, weights=stats.norm.pdf(news))
    assert means == pytest.approx(np.zeros(len(SCORES)), abs=1e-9)


def test_an_outages_surprises_have_a_mean_of_zero_whether_it_is_up_or_down():
    env = make(site(battery=[battery()], grid={"outage_rate": 0.3, "repair_minutes": 120}))
    draws = [started(env, seed) for seed in range(600)]
    surprises = np.array([cases(each)[0].surprises[1:] for each in draws])
    was_up = np.array([each.trace(0).in_service[:-1, -1] for each in draws])
    for own in (surprises[was_up], surprises[~was_up]):
        assert own.std() > 0.1
        assert abs(own.mean()) < 3.5 * stats.sem(own)


class Induction:
    """A load that gives way at a quadratic cost, a battery, and a grid that fails."""

    def __init__(self):
        keys = site(LOAD_KW, price=PRICE, grid={"outage_rate": 0.25, "repair_minutes": 90})
        keys["grid"]["export_kw"] = 0
        keys["microgrid"][0]["load"][0] |= {"max_curtail_share": 1, "curtail_cost": PRICE}
        keys["microgrid"][0]["load"][0]["curtail_cost_quadratic"] = CUT
        store = {"capacity_kwh": KWH, "power_kw": LOAD_KW, "initial_soc": 0.5, "min_soc": 0}
        store |= {"max_soc": 1, "charge_efficiency": 1, "discharge_efficiency": 1, "wear_cost": 0}
        store |= {"wear_cost_quadratic": WEAR, "holding_cost": HOLDING}
        store |= {"deficit_cost": PRICE, "surplus_value": PRICE}
        keys["microgrid"][0]["battery"] = [battery("pack", **store)]
        self.env = make(keys)
        outage = outage_table([self.env.unwrapped.scenario.grid])[0]
        self.levels = np.linspace(0, KWH, 1201)
        self.moves = np.arange(-100, 101)  # of the level, up to full power
        out_kw = -12 * self.moves * self.levels[1]
        rates = [PRICE * (LOAD_KW - out_kw) + WEAR * out_kw**2] * 2
        rates[0] = np.where(out_kw < 0, np.inf, rates[0] + CUT * (LOAD_KW - out_kw) ** 2)
        self.rates, after = np.array(rates) / 12, np.tile(PRICE * (KWH / 2 - self.levels), (2, 1))
        self.before, self.best = np.empty((288, 2, 1201)), np.empty((288, 2, 1201), int)
        for step in reversed(range(288)):
            held = np.pad(
                after + HOLDING * self.levels / 12,
                ((0, 0), (100, 100)),
                "constant",
                constant_values=np.inf,
            )
            totals = np.lib.stride_tricks.sliding_window_view(held, 201, 1) + self.rates[:, None]
            self.before[step], self.best[step] = totals.min(axis=2), totals.argmin(axis=2)
            ups = np.array([[outage["repair"] * (step % 12 == 0)], [1 - outage["failure"]]])
            after = ups * self.before[step, 1] + (1 - ups) * self.before[step, 0]
        self.optimum = [outage["rate"], 1 - outage["rate"]] @ self.before[0, :, 600]

    def play(self, simulator):
        """The optimal policy's cost and levels, and the exact prices on those."""
        at, cost, places = 600, 0.0, []
        for step, is_up in enumerate(simulator.trace(0).in_service[:, -1].astype(int)):
            at += self.moves[move := self.best[step, is_up, at]]
            cost += self.rates[is_up, move] + HOLDING * self.levels[at] / 12
            places.append(at)
        slopes = np.gradient(self.before, self.levels, axis=2)[range(1, 288), :, places[:-1]]
        prices = cases(simulator)[0].surprises[1:] * (slopes[:, 0] - slopes[:, 1])
        cost += PRICE * (KWH / 2 - self.levels[at])
        return cost, self.levels[places], np.append(prices, 0.0)


def test_it_meets_the_optimum_under_exact_values_and_lies_below_it_under_others():
    problem, rows = Induction(), []
    for seed in range(12):
        cost, levels, prices = problem.play(simulator := started(problem.env, seed))
        bounds = [
            penalised_bound(simulator, {"pack": share * prices}) - share * prices @ levels
            for share in (1.0, 0.5, 0.0)
        ]
        rows.append(cost - np.array([*bounds, microgym.causal_bound(problem.env, seed=seed)]))
    exact, halved, hindsight, shipped = np.mean(rows, axis=0)
    assert abs(exact) < 0.02 * hindsight
    assert exact < halved < hindsight
    assert shipped > 0
    costs = [problem.play(started(problem.env, seed))[0] for seed in range(200)]
    assert abs(np.mean(costs) - problem.optimum) < 3 * stats.sem(costs)


@pytest.mark.parametrize("policy", ["idle", "random", "rule", "fitted-value"])
def test_no_policy_pays_less_than_it_with_the_penalty(policy):
    env, day = make("community", stress="outages"), "2020-06-01"
    penalty, episode = shipped_penalty(started(env, 2, day)), microgym.rollout(env, policy, day, 2)
    steps, paid = episode.steps, -penalty.offset
    for name, prices in penalty.prices.items():
        paid += prices @ steps.get(f"{name}.kwh", steps[f"{name}.kw"])
    assert microgym.causal_bound(env, day, 2) <= episode.cost + paid
    assert (abs(paid) < 1e-6) == (policy == "fitted-value")


def test_a_steps_penalty_rests_on_no_later_news_or_actual(community):
    found = []
    for is_changed in (False, True):
        simulator = started(community, 0, "2020-06-01")
        simulator.traces[0].actual[100:] *= 1 + is_changed
        found.append(np.array([*shipped_penalty(simulator).prices.values()]))
    assert (found[0][:, :100] == found[1][:, :100]).all()
    assert (found[0][:, 100] != found[1][:, 100]).any()


def test_an_outages_price_does_not_rest_on_whether_it_came():
    env, per_surprise = make("weak-grid/2"), []
    for fails in (False, True):
        simulator = started(env, 0)
        simulator.traces[0].in_service[:] = True
        simulator.traces[0].in_service[100:130, -1] = not fails
        surprise = cases(simulator)[0].surprises[100]
        per_surprise.append(shipped_penalty(simulator).prices["battery"][99] / surprise)
    assert per_surprise[0] == pytest.approx(per_surprise[1])
    assert per_surprise[0] < 0


@pytest.mark.parametrize(
    ("scenario", "keywords"),
    [("islanded", {}), (market(known=True), {}), (market(), {"uncertainty": "none"})],
)
def test_with_nothing_generated_or_hidden_it_is_the_lower_bound(scenario, keywords):
    env = make(scenario, **keywords)
    assert microgym.causal_bound(env, seed=1) == microgym.lower_bound(env, seed=1)
    with pytest.raises(microgym.InputError, match="a score of 100"):
        microgym.evaluate(scenario, "causal-bound", 1, **keywords)


@pytest.mark.parametrize("length", [2, pytest.param("month", marks=pytest.mark.slow)])
def test_it_takes_long_episodes_on_a_site_with_no_fit(length):
    env = make(market(), episode_days=length)
    bound = microgym.causal_bound(env, seed=0)
    assert (
        microgym.lower_bound(env, seed=0)
        < bound
        <= microgym.rollout(env, "generalist", seed=0).cost
    )


def test_the_leaderboard_shows_it_as_a_row_that_is_not_ranked(tmp_path):
    def scores():
        policies = ["fitted-value", "causal-bound"]
        return microgym.evaluate("community", policies, 4, split="validation", out=tmp_path)

    best, limit = scores().itertuples()
    assert (best.rank, limit.policy, limit.status) == (1, "causal-bound", "complete")
    assert best.score < limit.score < limit.score_high
    assert limit.score < 70
    assert '"limits":[[' in (tmp_path / "index.html").read_text("utf-8")
    assert "is no policy" in (tmp_path / "leaderboard.md").read_text("utf-8")
    assert scores()["seconds"][1] == limit.seconds
    with pytest.raises(microgym.InputError, match="is no policy"):
        microgym.rollout(make("community"), "causal-bound")
