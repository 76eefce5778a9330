"""What researchers build on: details, options of reset, history, leads and the final view."""

import copy

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium.error import ResetNeeded
from helpers import HOURS, battery, first_view, generator, make, site

import microgym
from microgym.data.series import dataset
from microgym.data.shipped import BUNDLED
from microgym.data.uncertainty import sampler


def random_steps(env, n_steps=288, size=1.0, **reset):
    observation, _ = env.reset(**{"seed": 0} | reset)
    actions = np.random.default_rng(0).uniform(-size, size, (n_steps, *env.action_space.shape))
    return [(observation, 0.0, False, False, {}), *map(env.step, actions)]


def measured(values, zone="UTC", start="2024-01-01", **keys):
    """A site whose load is given for each hour."""
    stamps = pd.date_range(start, periods=len(values), freq="h", tz=zone)
    scenario = site(top={"timezone": zone}, **keys)
    file = pd.DataFrame({"kw": values}, stamps)
    scenario["series"]["load"] = {"file": file, "column": "kw", "unit": "kW"}
    return scenario


@pytest.mark.parametrize("name", BUNDLED)
def test_details_agree_with_the_record_and_change_nothing_else(name):
    env, rng, infos = make(name, details=True), np.random.default_rng(0), []

    class Keep(gymnasium.Wrapper):
        def step(self, action):
            infos.append((outcome := self.env.step(action))[-1])
            return outcome

    episode = microgym.rollout(Keep(env), lambda _: rng.uniform(-1, 1, env.action_space.shape))
    steps, table = episode.steps, pd.DataFrame(infos)
    ledger = pd.DataFrame(table["ledger"].tolist())
    assert ledger.sum(axis=1).to_numpy() == pytest.approx(table["cost"].to_numpy(), abs=1e-9)
    assert ledger.sum().to_dict() == pytest.approx(episode.ledger)
    assert table["unserved_kwh"].sum() == pytest.approx(episode.metrics["unserved_kwh"])
    beyond_pu, over_kva = np.zeros((2, 288))
    for circuit in env.unwrapped.view().layout.circuits:
        pu = steps[[f"{circuit.name}.{bus}.pu" for bus in circuit.buses]]
        beyond_pu += (circuit.min_pu - pu.min(axis=1)).clip(0)
        beyond_pu += (pu.max(axis=1) - circuit.max_pu).clip(0)
        for line in (line for line in circuit.network.line if line.limit_kva):
            over_kva += (steps[f"{circuit.name}.{line.name}.kva"] - line.limit_kva).clip(0)
    assert table["voltage_violation_pu"].to_numpy() == pytest.approx(np.asarray(beyond_pu))
    assert table["line_overload_kva"].to_numpy() == pytest.approx(np.asarray(over_kva))
    for plain, detailed in zip(random_steps(make(name), 20), random_steps(env, 20), strict=True):
        assert (plain[0] == detailed[0]).all()
        assert plain[1] == detailed[1]
        assert plain[-1].keys() <= {"cost"}


def test_clipping_is_measured_in_kw_and_beyond_the_box():
    devices = {"battery": [battery(capacity_kwh=10)], "generator": [generator(min_kw=0)]}
    env = make(site(sun=20, hall={"max_curtail_share": 0.5}, **devices), details=True)
    env.reset(seed=0)
    names, idle = env.unwrapped.action_names, env.unwrapped.encode({})
    idle[[names.index("hall.curtail"), names.index("roof.spill")]] = -1  # that too means none
    info = env.step(idle)[-1]
    assert (info["clipped_kw"], info["clipped_action"]) == (0, 0)
    idle[names.index("pack.power")] = 1.25
    info = env.step(idle)[-1]
    assert info["clipped_kw"] == pytest.approx(100 - 5 / HOURS)
    assert info["clipped_action"] == 0.25


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_batchs_details_and_options_are_those_of_single_environments(mode):
    keywords = {"scenario": "dc-cluster", "details": True, "lead_hours": (1, 2)}
    native = gymnasium.make_vec("microgym/Custom-v0", 2, autoreset_mode=mode, **keywords)
    singles = gymnasium.vector.SyncVectorEnv(
        [lambda: make(**keywords)] * 2, autoreset_mode=gymnasium.vector.AutoresetMode(mode)
    )

    def compare(own, other):
        for key, values in other.items():
            if isinstance(values, dict):
                compare(own[key], values)
            elif key != "final_obs":
                assert own[key].tolist() == values.tolist(), key

    runs = (random_steps(e, 291, 1.2, options={"initial_soc": "random"}) for e in (native, singles))
    for own, other in zip(*runs, strict=True):
        assert (own[0] == other[0]).all()
        compare(own[-1], other[-1])


def test_details_reach_pettingzoo_and_stable_baselines():
    pytest.importorskip("pettingzoo")
    pytest.importorskip("stable_baselines3")
    single = make("community", details=True)
    single.reset(seed=0, options={"initial_soc": 0.3})
    wanted = single.step(action := np.ones(single.action_space.shape))[-1]
    agents = microgym.parallel_env("community", details=True)
    agents.reset(seed=0, options={"initial_soc": 0.3})
    for info in agents.step(agents.local_actions(action))[-1].values():
        assert info.items() >= wanted.items()
    batch = microgym.sb3_env("community", 2, details=True)
    batch.seed(0)
    batch.set_options([{"initial_soc": 0.3}, {}])
    batch.reset()
    assert batch.step(np.array([action] * 2))[-1][0].items() >= wanted.items()


@pytest.mark.parametrize("policy", ["rule", "mpc", "merit-order", "oracle"])
def test_a_starting_charge_acts_as_the_scenarios_key_does(policy):
    def scenario(soc):
        pack = battery(initial_soc=soc, deficit_cost=0.25, surplus_value=0.05)
        return site(price=[0.1] * 12 + [0.3] * 12, battery=[pack, battery("other")])

    env, keyed = make(scenario(0.5)), make(scenario(0.9))
    usual = microgym.rollout(env, policy, seed=0)
    env.reset(seed=0, options={"initial_soc": {"pack": 0.9}})
    episode, wanted = microgym.rollout(env, policy), microgym.rollout(keyed, policy, seed=0)
    assert episode.steps.equals(wanted.steps)
    assert episode.system == wanted.system
    assert microgym.lower_bound(env) == microgym.lower_bound(keyed)
    assert microgym.rollout(env, policy, seed=0).cost == usual.cost != episode.cost


def test_a_drawn_charge_is_uniform_follows_the_seed_and_leaves_the_other_draws(community):
    env = make(site(battery=[battery(min_soc=0.2, max_soc=0.6)]))

    def drawn_kwh(seed):
        env.reset(seed=seed, options={"initial_soc": "random"})
        return env.unwrapped.view().devices.stored_kwh[0]

    quantiles = np.quantile([*map(drawn_kwh, range(300))], [0, 0.5, 1])
    assert quantiles == pytest.approx([200, 400, 600], abs=30)
    assert drawn_kwh(1) == drawn_kwh(1)
    forecasts = []
    for options in ({}, {"initial_soc": "random"}):
        community.reset(seed=3, options=options)
        forecasts.append(community.unwrapped.view().forecast.load_kw)
    assert (forecasts[0] == forecasts[1]).all()


@pytest.mark.parametrize("soc", [1.5, np.nan, "drawn", [0.2, 0.4], {"pak": 0.5}])
def test_a_faulty_starting_charge_is_refused(soc):
    with pytest.raises(microgym.InputError, match=r"from 0 to 1|did you mean 'pack'"):
        make(site(battery=[battery()])).reset(options={"initial_soc": soc})


def test_an_option_that_does_nothing_gives_a_warning():
    for env in (make(site()), gymnasium.make_vec("microgym/Custom-v0", 2, scenario=site())):
        with pytest.warns(UserWarning, match="'init_soc'; did you mean 'initial_soc'"):
            env.reset(options={"init_soc": 0.5})
        with pytest.warns(UserWarning, match="has no battery"):
            env.reset(options={"initial_soc": 0.5})


@pytest.mark.parametrize("name", ["community", "demand-response"])
def test_the_view_outlasts_the_episode(name):
    env = make(name)
    with pytest.raises(ResetNeeded):
        env.unwrapped.view()
    steps, view = microgym.rollout(env, "idle").steps, env.unwrapped.view()
    assert (view.step, view.time) == (288, steps["time"].iloc[-1] + pd.Timedelta(minutes=5))
    assert view.buy_price == view.past.buy_price[-1] == steps["grid.buy_price"].iloc[-1]
    assert view.devices.stored_kwh.tolist() == steps.filter(regex=r"\.kwh$").iloc[-1].tolist()
    assert view.nomination_kw.shape == (24,)
    assert view.sample(3).buy_price.shape == (3, 1)
    assert view.interval()[0].load_kw.shape == view.day_ahead.load_kw.shape


def test_time_follows_the_clock_and_hour_the_plan():
    scenario = measured(
        np.ones(24 * 50), "Europe/Berlin", "2024-03-01", price=[0.1] * 8 + [0.3] * 16
    )
    env = make(scenario, split="all", episode_days=2)
    random_steps(env, 288, options={"day": "2024-03-31"})
    while (view := env.unwrapped.view()).buy_price < 0.2:
        env.step(env.unwrapped.encode({}))
    assert (view.time, view.hour) == (pd.Timestamp("2024-04-01 08:00+02:00"), 7)


def test_history_is_the_data_before_today_less_the_days_held_out():
    scenario = measured(1.0 + np.arange(24 * 63) // 24)  # each day's load is its number
    dates = {split: make(scenario, split=split).unwrapped.dates for split in ("validation", "test")}
    env = make(scenario, split="all")
    every = env.unwrapped.dates
    for number, day in enumerate(every):
        hidden = [] if day in dates["test"] else dates["test"]
        hidden = hidden + dates["validation"] * (day not in dates["validation"] + dates["test"])
        earlier = range(number - 20, number)
        wanted = [np.nan if at < 0 or every[at] in hidden else at + 1 for at in earlier]
        history = first_view(env, day).history(20)
        np.testing.assert_array_equal(history.load_kw[0], np.repeat(wanted, 288))
    longer = make(scenario, split="all", episode_days=3)
    random_steps(longer, 2 * 288 + 5, options={"day": every[3]})
    assert longer.unwrapped.view().history(4).load_kw[0, ::288].tolist() == [2, 3, 4, 5]


@pytest.mark.parametrize("leads", [(0.25,), (0, 1, 2, 4, 8), (1, 2, 3, 5, 7, 11, 23)])
def test_observed_forecasts_are_the_views_at_the_chosen_leads(leads):
    env, usual = make("community", lead_hours=leads), make("community")
    seen, plain = (
        dict(zip(each.unwrapped.observation_names, random_steps(each, 7)[-1][0], strict=True))
        for each in (env, usual)
    )
    assert all(plain[name] == value for name, value in seen.items() if name in plain)
    view = env.unwrapped.view()
    forecast, layout = view.forecast, view.layout
    net_kw = sum(
        sign * kw
        for sign, devices, rows in (
            (1, layout.loads, forecast.load_kw),
            (-1, layout.renewables, forecast.renewable_kw),
        )
        for device, kw in zip(devices, rows, strict=True)
        if layout.node_of[device.name] == layout.node_of["mg1"]
    )
    # The usual observation tells each scale.
    for entry, values in (("grid.buy", forecast.buy_price), ("mg1.net_load", net_kw)):
        line = np.polyfit(values[[12, 96]], [plain[f"{entry}_{hours}h"] for hours in (1, 8)], 1)
        for hours in leads:
            wanted = np.polyval(line, values[round(12 * hours)])
            assert seen[f"{entry}_{hours:g}h"] == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("leads", [(), (1, 1), (2, 1), (24,), (-1,), (0.1,), 3, "12", (np.nan,)])
def test_faulty_leads_are_refused(leads):
    with pytest.raises(microgym.InputError, match="lead_hours must be rising"):
        make(site(), lead_hours=leads)


def test_the_outage_flag_is_observed_on_every_track_and_changes_no_cost():
    env, flags = make("community", stress="outages", observe_outages=True), []
    at = (names := env.unwrapped.observation_names).index("grid.available")
    assert make("community", observe_outages=True).unwrapped.observation_names == names
    episode = microgym.rollout(
        env, lambda seen: flags.append(seen[at]) or env.unwrapped.encode({}), seed=1
    )
    is_up = episode.steps["grid.available"].to_numpy()
    assert not is_up.all()
    # A failure shows a step late, and a repair at once.
    assert flags[1:] == np.where(is_up[1:] | is_up[:-1], 1, -1).tolist()
    assert (
        episode.cost == microgym.rollout(make("community", stress="outages"), "idle", seed=1).cost
    )


def test_other_device_numbers_reuse_the_fit_and_give_what_a_fresh_one_does(monkeypatch):
    keys = microgym.load_scenario("islanded").model_dump()
    usual = random_steps(make(copy.deepcopy(keys)))
    for own in keys["microgrid"]:
        for kind, key in (("battery", "power_kw"), ("load", "peak_kw"), ("renewable", "rated_kw")):
            for device in own[kind]:
                device[key] *= 1.2
        for unit in own["generator"]:
            unit["outage_rate"] = 0.3
    with monkeypatch.context() as patch:
        patch.setattr(dataset, "_read_sources", None)
        patch.setattr(sampler, "fit_corrector", None)
        reused = random_steps(make(keys))
    dataset._build.cache_clear()
    sampler._fitted.cache_clear()
    for own, fresh in zip(reused, random_steps(make(keys)), strict=True):
        assert (own[0] == fresh[0]).all()
        assert own[1:] == fresh[1:]
    assert reused[-1][1] != usual[-1][1]


def test_discrete_actions_are_price_actions_from_a_menu():
    env, prices = (
        microgym.DiscreteActions(make("islanded")),
        microgym.PriceActions(make("islanded")),
    )
    choice = env.action_names.index("worth+0.25")
    action = [0.25 * name.endswith(".worth") for name in prices.action_names]
    cost = microgym.rollout(env, lambda _: choice).cost
    assert cost == microgym.rollout(prices, lambda _: action).cost
    assert cost != microgym.rollout(env, lambda _: 0).cost
    env.reset(seed=0)
    for wrong in (-1, env.action_space.n, 0.5, [1, 2]):
        with pytest.raises(microgym.InputError, match="an integer from 0 to"):
            env.step(wrong)
