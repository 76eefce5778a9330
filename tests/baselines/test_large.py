"""Long episodes and large feeders take other paths, and must give the same answers."""

import numpy as np
import pytest
from helpers import battery, generator, make, site

import microgym
from microgym.baselines.solver import program
from microgym.data.system.layout import Layout
from microgym.envs.networks import batch_flow


def feeder(n_buses):
    """A random tree with lines either way round, some rated, and a battery far out."""
    rng, buses = np.random.default_rng(n_buses), range(1, n_buses)
    lines = [
        {"between": rng.permutation([rng.integers(max(at - 4, 0), at), at]).tolist()}
        | {"r_ohm": rng.uniform(0.2, 1) / n_buses, "x_ohm": rng.uniform(0, 0.5) / n_buses}
        | ({"limit_kva": 45} if at % 7 == 1 else {})
        for at in rng.permutation(buses).tolist()
    ]
    spread = [{"bus": at, "kw": 1, "power_factor": 0.9} for at in buses]
    keys = site(
        50,
        price=[0.1] * 12 + [0.3] * 12,
        battery=[battery(bus=n_buses - 1, power_kw=40)],
        hall={"spread": spread},
    )
    limits = {"min_voltage_pu": 0.97, "voltage_cost": 1, "overload_cost": 0.5}
    keys["microgrid"][0]["feeder"] = {"root": 0, "voltage_v": 400, "line": lines, **limits}
    return keys


def test_sweeps_give_the_flows_and_slopes_of_the_dense_matrix(monkeypatch):
    layout, found = Layout.of(microgym.load_scenario(feeder(40))), []
    power_kw = np.array([[0.0], [-40.0], [-50.0]])
    for most in (200, 0):
        monkeypatch.setattr(batch_flow, "MOST_DENSE_BUSES", most)
        circuits = batch_flow.circuits_of(layout)
        circuits, slopes = circuits._replace(rows=circuits.rows.view(np.recarray)), np.zeros(3)
        assert bool(circuits.rows[0].n_updates) == (not most)
        flow = batch_flow.solve(circuits, 0, power_kw)
        assert batch_flow.add_slopes(circuits, 0, flow, 0.2, slopes)
        found.append(np.append(flow.values, slopes))
    assert found[1] == pytest.approx(found[0], rel=1e-9, abs=1e-10)


def test_the_rule_costs_the_same_on_a_large_feeder_either_way(monkeypatch):
    env = make(feeder(230))
    swept = microgym.rollout(env, "rule", seed=0)
    monkeypatch.setattr(batch_flow, "MOST_DENSE_BUSES", 230)
    assert swept.cost == pytest.approx(microgym.rollout(env, "rule", seed=0).cost, rel=1e-6)
    assert swept.cost < microgym.rollout(env, "idle", seed=0).cost


def test_too_many_lines_are_refused_before_they_are_read():
    keys = feeder(3)
    keys["microgrid"][0]["feeder"]["line"] = [None] * 50_001
    with pytest.raises(microgym.InputError, match="50,001 lines, and the limit is 50,000"):
        microgym.load_scenario(keys)


@pytest.mark.parametrize(
    "scenario",
    [
        "commercial/6",
        "depot/1",
        "weak-grid/2",
        "demand-response",
        site(
            battery=[battery()],
            generator=[
                generator(
                    min_kw=60, min_up_minutes=240, ramp_up_kw_per_min=1, ramp_down_kw_per_min=1
                )
            ],
            price=[0.1] * 20 + [0.5] * 4,
        ),
    ],
)
def test_a_bound_that_starts_from_its_days_is_that_of_a_cold_start(monkeypatch, scenario):
    env = make(scenario, episode_days=2 if scenario == "demand-response" else 3)
    warm = microgym.lower_bound(env, seed=0)
    monkeypatch.setattr(program.highspy.Highs, "setBasis", lambda *_: None)
    assert warm == pytest.approx(microgym.lower_bound(env, seed=0), rel=3e-4)
