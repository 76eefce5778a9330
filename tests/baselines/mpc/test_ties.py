"""Among plans of equal cost, the optimisers trade and spill as late as they can."""

import numpy as np
import pytest
from helpers import battery, make, site

import microgym

LOSSLESS = {"capacity_kwh": 100, "charge_efficiency": 1, "discharge_efficiency": 1}


@pytest.mark.parametrize("policy", ["mpc", "mpc-no-plan", "mpc,solve_every=12"])
def test_at_a_flat_price_the_battery_is_emptied_before_anything_is_bought(policy):
    pack = battery(**LOSSLESS, min_soc=0, initial_soc=0.6, deficit_cost=0, surplus_value=0)
    scenario = site(load=10, grid={"export_kw": 0}, battery=[pack])
    bought_kw = microgym.rollout(make(scenario), policy).steps["grid.kw"]
    np.testing.assert_allclose(bought_kw, np.repeat([0, 10], [6 * 12, 18 * 12]), atol=1e-3)


def test_the_battery_is_filled_before_any_sun_is_spilled():
    pack = battery(**LOSSLESS, min_soc=0, initial_soc=0, deficit_cost=0, surplus_value=0)
    scenario = site(load=10, sun=30, grid={"export_kw": 0}, battery=[pack])
    stored_kw = -microgym.rollout(make(scenario), "mpc").steps["pack.kw"]
    np.testing.assert_allclose(stored_kw, np.repeat([20, 0], [5 * 12, 19 * 12]), atol=1e-3)
