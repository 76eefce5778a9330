"""The balancing rule and the links, against cases worked by hand and a max-flow solver."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import Script, battery, by_hour, generator, make, site, slow, steps_of
from random_systems import random_scenario
from scipy.optimize import linprog

import microgym
from microgym import Balancing, Plan, Response

HELD = Balancing(Response(band_kw=0), Response(band_kw=0))


def first_step(scenario, setpoints=(), **balancing):
    steps = steps_of(scenario, setpoints, Plan(balancing=balancing))
    row = steps.filter(regex=r"\.(kw|flow)$").iloc[0]
    return pytest.approx(
        {name.removesuffix(".kw"): kw for name, kw in row.items() if abs(kw) > 1e-4}, abs=1e-4
    )


def test_default_order_is_grid_batteries_generators_demand_response():
    scenario = site(
        load=[50, 150, 250, 300, 400, *[0] * 19],
        grid={"import_kw": 80},
        battery=[battery()],
        generator=[generator()],
        hall={"max_curtail_share": 0.1},
    )
    columns = ["grid.kw", "pack.kw", "diesel.kw", "hall.curtailed", "site.unserved.kw"]
    expected = [
        [50, 0, 0, 0, 0],
        [80, 70, 0, 0, 0],
        [80, 100, 70, 0, 0],
        [80, 100, 100, 20, 0],
        [80, 100, 100, 40, 80],
    ]
    assert steps_of(scenario)[columns].to_numpy()[:60:12] == pytest.approx(np.array(expected))


def test_a_deviation_fee_puts_the_grid_last():
    scenario = site(load=150, grid={"deviation_fee": 0.5}, battery=[battery()])
    step = steps_of(scenario, plan=Plan(nomination_kw=[20] * 24)).iloc[0]
    assert (step["pack.kw"], step["grid.kw"]) == pytest.approx((100, 50))
    assert step["cost.deviation"] == pytest.approx(0.5 * 30 / 12)


def test_shares_split_a_rank_and_overflow_is_passed_on():
    scenario = site(load=100, grid=None, battery=[battery(name) for name in "abc"])
    a, b, c = Response(share=1), Response(share=3), Response(share=4, band_kw=20)
    got = first_step(scenario, a=Balancing(a), b=Balancing(b), c=Balancing(c))
    assert got == {"hall": -100, "a": 20, "b": 60, "c": 20}


def test_up_and_down_have_their_own_ranks():
    scenario = site(load=[30, *[0] * 23], sun=[0, *[30] * 23], battery=[battery()])
    steps = steps_of(scenario, plan=Plan([0] * 24, {"pack": Balancing(down=Response(rank=-1))}))
    assert steps["pack.kw"][[0, 12]].tolist() == pytest.approx([0, -30])


def test_a_share_of_zero_takes_no_part():
    scenario = site(grid=None, battery=[battery()])
    assert first_step(scenario, pack=Balancing(Response(share=0))) == {
        "hall": -50,
        "site.unserved": 50,
    }


def test_regulation_is_charged_on_the_move_from_the_set_point():
    step = steps_of(
        site(grid=None, battery=[battery(regulation_cost=0.6)]), {"pack.power": 20}
    ).iloc[0]
    assert step["cost.regulation"] == pytest.approx(0.6 * 30 / 12)


def test_spill_exports_and_charging_are_cut_before_load_whatever_the_bands():
    scenario = site(load=50, sun=30, battery=[battery()])
    setpoints = {"pack.power": -40, "grid.power": -60, "roof.spill": 1}
    assert first_step(scenario, setpoints, pack=HELD, grid=HELD) == {
        "hall": -50,
        "roof": 30,
        "site.unserved": 20,
    }


def test_imports_are_cut_then_renewables_spilled_then_generation_dumped():
    scenario = site(load=50, sun=30, generator=[generator()])
    for power_kw, expected in (
        (10, {"grid": 10, "roof": 30}),
        (40, {"roof": 10}),
        (80, {"site.dumped": -30}),
    ):
        got = first_step(
            scenario, {"diesel.power": power_kw, "grid.power": 500}, diesel=HELD, grid=HELD
        )
        assert got == {"hall": -50, "diesel": power_kw} | expected


def test_neither_shedding_nor_dumping_is_cheaper_than_the_market():
    scenario = site(price=[9, *[-2] * 23], generator=[generator()])
    plan = Plan([0] * 24, {"grid": HELD, "diesel": HELD})
    steps = steps_of(scenario, lambda step: {"diesel.power": 80 * (step >= 12)}, plan)
    assert steps["cost.unserved"][0] == pytest.approx(9 * 50 / 12)
    assert steps["cost.spill"][12] == pytest.approx(2 * 30 / 12)


def star(limits_kw, **microgrids):
    scenario = site(grid={"at": "hub", "import_kw": 60})
    scenario["microgrid"] = [
        {"name": name} | devices for name, devices in {"hub": {}, **microgrids}.items()
    ]
    scenario["series"]["sun"] = by_hour(90)
    scenario["link"] = [
        {"between": ["hub", name], "limit_kw": limit}
        for name, limit in zip(microgrids, limits_kw, strict=True)
    ]
    return scenario


def load(name, peak_kw):
    return [{"name": name, "series": "load", "peak_kw": peak_kw}]


def test_a_full_link_leaves_the_rest_to_local_devices():
    scenario = star(
        [20, 100],
        a={"load": load("x", 50), "battery": [battery("p")]},
        b={"battery": [battery("q")]},
    )
    assert first_step(scenario) == {"x": -50, "p": 30, "grid": 20, "hub>a.flow": 20}


def test_a_shortage_is_shed_pro_rata_and_never_by_an_exporter():
    scenario = star(
        [500] * 3,
        a={"load": load("x", 150)},
        b={"load": load("y", 50)},
        c={"load": load("z", 50), "renewable": [{"name": "roof", "series": "sun"}]},
    )
    flows = {"hub>a.flow": 75, "hub>b.flow": 25, "hub>c.flow": -40}
    devices = {"x": -150, "y": -50, "z": -50, "roof": 90, "grid": 60}
    assert first_step(scenario) == devices | flows | {"a.unserved": 75, "b.unserved": 25}


@pytest.mark.parametrize("seed", [*range(10), *slow(*range(10, 25))])
def test_the_default_rule_serves_as_much_as_a_linear_program_can(seed, tmp_path):
    scenario = random_scenario(seed, tmp_path)
    for microgrid in scenario["microgrid"]:
        microgrid["battery"] = []
        microgrid["generator"] = [
            generator(unit["name"], max_kw=unit["max_kw"] / 3) for unit in microgrid["generator"]
        ]
    episode = microgym.rollout(make(scenario), Script())
    system, names = episode.system, [microgrid["name"] for microgrid in scenario["microgrid"]]
    inflow = np.array(
        [[(link.between[1] == n) - (link.between[0] == n) for link in system.link] for n in names]
    )
    for _, step in episode.steps[::24].iterrows():
        spare_kw = [
            sum(unit.max_kw for unit in each.generator)
            + sum(
                step[f"{plant.name}.kw"] + step[f"{plant.name}.spilled"] for plant in each.renewable
            )
            + sum(
                (1 - x.max_curtail_share) * (step[f"{x.name}.kw"] - step[f"{x.name}.curtailed"])
                for x in each.load
            )
            + (system.grid.import_kw if system.grid and system.grid.at == each.name else 0)
            for each in system.microgrid
        ]
        least = linprog(
            [1] * len(names) + [0] * len(system.link),
            -np.hstack([np.eye(len(names)), inflow]),
            spare_kw,
            bounds=[(0, None)] * len(names)
            + [(-link.limit_kw, link.limit_kw) for link in system.link],
        )
        assert step.filter(like="unserved.kw").sum() == pytest.approx(least.fun, abs=1e-6)


def test_the_default_nomination_holds_only_what_the_links_carry():
    roof = [{"name": "roof", "series": "sun"}]
    cheap = [generator(fuel_cost=0.01, max_kw=70)]
    scenario = star([20, 40], a={"renewable": roof}, b={"load": load("x", 100), "generator": cheap})
    assert steps_of(scenario)["grid.nomination"][0] == pytest.approx(-20 + 30)


@pytest.mark.parametrize("seed", range(4))
def test_a_long_chain_shares_as_a_quadratic_program_does(seed):
    """Moving together by share, within limits, minimises the sum of squares over shares."""
    rng, n = np.random.default_rng(seed), 40
    shares, loads_kw = 10 ** rng.uniform(-1, 1, n), rng.uniform(1, 30, n) * (np.arange(n) < 30)
    sizes_kw, limits_kw = rng.uniform(30, 200, n), rng.uniform(40, 120, n - 1)
    loads_kw[0], sizes_kw[0], shares[0] = 300, 300, 0.01
    scenario = site(grid={"at": "m0", "import_kw": 0, "export_kw": 0})
    scenario["microgrid"] = [
        {"name": f"m{i}", "generator": [generator(f"g{i}", max_kw=sizes_kw[i])]}
        | ({"load": load(f"x{i}", loads_kw[i])} if loads_kw[i] else {})
        for i in range(n)
    ]
    scenario["link"] = [
        {"between": [f"m{i}", f"m{i + 1}"], "limit_kw": kw} for i, kw in enumerate(limits_kw)
    ]
    rule = {f"g{i}": Balancing(Response(share=share)) for i, share in enumerate(shares)}
    step = steps_of(scenario, plan=Plan(balancing=rule)).iloc[0]

    output_kw = cp.Variable(n)
    flows_kw = cp.cumsum(output_kw - loads_kw)
    limits = [output_kw >= 0, output_kw <= sizes_kw, cp.abs(flows_kw) <= [*limits_kw, 0]]
    cp.Problem(cp.Minimize(cp.square(output_kw) @ (1 / shares)), limits).solve(cp.HIGHS)
    assert [step[f"g{i}.kw"] for i in range(n)] == pytest.approx(output_kw.value, abs=1e-2)
