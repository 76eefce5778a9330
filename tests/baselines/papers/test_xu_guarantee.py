"""The robust guarantee in the simulator, under errors chosen anywhere in the set."""

import numpy as np
import pytest
from helpers import battery, bounded, generator, neighbours, site, write_series

import microgym
from microgym.reproduce.xu.chosen_errors import StressedEnv

GUARANTEED = "coverage=1,cumulative_energy=true,step_bands=true,cutoff=0"
PRINTED = {"coverage": 1, "ramped_setpoints": False, "replan_hours": 24}


def assert_unharmed(episode):
    assert episode.metrics["slack_hours"] == 0
    assert episode.metrics["unserved_kwh"] + episode.metrics["dumped_kwh"] < 1e-3
    assert episode.metrics.get("off_schedule_kwh", 0) < 1e-3


def errors_in_the_set(n_series):
    rng, flips = np.random.default_rng(0), (-1.0) ** np.arange(288)[:, None]
    corners, inside = rng.choice([-1, 1], (288, n_series)), rng.uniform(-1, 1, (288, n_series))
    return {"short": 1, "long": -1, "flipping": flips, "corners": corners, "inside": inside}


@pytest.mark.parametrize(
    ("policy", "scale", "errors"),
    [
        ("robust-central", 1, "flipping"),
        ("robust-admm,replan_hours=24", 0.2, "short"),
        ("robust-central,replan_hours=24", 0.2, "long"),
        *(
            pytest.param(policy, scale, errors, marks=pytest.mark.slow)
            for policy, scale in [("robust-central", 1), ("robust-central,replan_hours=24", 0.2)]
            for errors in errors_in_the_set(1)
        ),
    ],
)
def test_the_guarantee_holds_in_the_simulator(policy, scale, errors):
    env = StressedEnv("dc-cluster", error_scale=scale)
    env.errors = errors_in_the_set(8)[errors]
    assert_unharmed(microgym.rollout(env, f"{policy},{GUARANTEED}", "2020-01-21"))


@pytest.mark.parametrize(
    "contract",
    [
        None,
        {
            "max_kw": 200,
            "capacity_cost": 0.001,
            "day_notice_cost": 0.01,
            "hour_notice_cost": 0.02,
            "no_notice_cost": 0.03,
        },
    ],
)
def test_it_holds_while_a_sloping_load_is_cut_as_far_as_it_goes(tmp_path, contract):
    load_kw = 100 + np.maximum(120 - 30 * np.abs(np.arange(288) / 12 - 12), 0)
    write_series(tmp_path / "day.csv", load_kW=load_kw, sun_kW=load_kw - 100)
    scenario = neighbours(200)
    for name in ("load", "sun"):
        scenario["series"][f"own_{name}"] = {
            "file": str(tmp_path / "day.csv"),
            "column": f"{name}_kW",
            "forecast_column": f"{name}_kW",
        }
    hub, member = scenario["microgrid"]
    hub["load"][0] |= {"series": "own_load", "max_curtail_share": 0.5, "contract": contract}
    hub["renewable"] = [{"name": "roof", "series": "own_sun"}]
    member["load"][0]["peak_kw"], member["generator"][0]["max_kw"] = 250, 300
    env = StressedEnv(bounded(scenario, own_load=0.01, own_sun=0.001))
    env.errors = 1.0
    episode = microgym.rollout(env, f"robust-central,replan_hours=24,{GUARANTEED}")
    assert episode.metrics["curtailed_kwh"] > 1300
    assert_unharmed(episode)


def small_island():
    """Its generator alone cannot cover the highest load, nor its battery a whole day's error."""
    unit = generator(max_kw=102, must_run=True, initial_kw=100, fuel_cost_quadratic=0.01)
    unit |= {"ramp_up_kw_per_min": 0.5, "ramp_down_kw_per_min": 0.5}
    pack = battery(capacity_kwh=100, power_kw=4.5, deficit_cost=5, surplus_value=1)
    return bounded(site(100, grid=None, generator=[unit], battery=[pack]), load=0.05)


def test_as_printed_a_day_long_error_drains_the_battery_unannounced():
    env = StressedEnv(small_island())
    env.errors = 1.0
    printed = microgym.rollout(env, microgym.make_policy("robust-central", **PRINTED)).metrics
    assert printed["slack_hours"] == 0
    assert printed["unserved_kwh"] > 20
    summed = microgym.make_policy("robust-central", **PRINTED, cumulative_energy=True)
    assert microgym.rollout(env, summed).metrics["slack_hours"] > 0
