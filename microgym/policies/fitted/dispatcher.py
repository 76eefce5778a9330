"""`fitted-value` at work on all episodes of a simulator."""

import math

import numpy as np

from microgym.compiled.blocks import Block
from microgym.compiled.decorators import bind
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.system.devices import BY_ROLE
from microgym.envs.assembly.model import port_names
from microgym.envs.assembly.setup import Setup
from microgym.envs.assembly.simulator import Simulator
from microgym.envs.dispatch.hooks import new_tables
from microgym.envs.dispatch.tables import OFFER, usual_price
from microgym.envs.scope import Scope
from microgym.policies.fitted.general import features as general
from microgym.policies.fitted.general import traits
from microgym.policies.fitted.step import dispatch, features, tables
from microgym.policies.fitted.step.flows import newton
from microgym.policies.fitted.step.flows.rows import new_flows
from microgym.policies.fitted.step.hooks import deciding_units, kinds, levels, valued_devices
from microgym.policies.fitted.step.networks import Networks
from microgym.policies.fitted.step.settings import (
    COMMIT_HOURS,
    LEAST_RUN_SHARE,
    LEVEL_GAIN,
    LONG_DESCENT_STEPS,
    N_CELLS,
    PER_CELL,
    RUN_HOURS,
    SAVING_SHARE,
    VOLTAGE_CAUTION,
)
from microgym.policies.fitted.step.tables import Curves, Fit, Log, Work

# Plants and the grid offer as in `envs/dispatch`, and need no module here.
SCOPE = Scope("fitted-value", [kind.kind for kind in kinds()] + ["renewable", "grid"])


def names_of_features(setup: Setup, is_general: bool) -> list[str]:
    """The generalist's, or those of a fit for one site."""
    return (traits if is_general else features).feature_names(setup)  # type: ignore[no-any-return]


def new_fit(
    setup: Setup, values: Networks, savings: Networks, episode_days: int, is_general: bool
) -> Fit:
    """The static tables around these networks, which were fitted on episodes of that length."""
    model, layout, devices = setup.models[0], setup.layout, valued_devices(setup)
    ports, price = port_names(layout), usual_price(setup)
    knots = np.array([levels()[type(each)].knots(each) for each in devices]).reshape(
        -1, N_CELLS + 1
    )
    valued = np.zeros(len(devices), tables.VALUED)
    valued["scale"] = [levels()[type(each)].value_scale(each, price)[0] for each in devices]
    valued["least"] = -np.inf
    valued["port"] = [ports.index(each.name) for each in devices]
    valued["place"] = [layout.joined.node_of[each.name] for each in devices]
    valued["kind"] = [BY_ROLE.index(type(each)) for each in devices]
    valued["weight"] = LEVEL_GAIN / np.bincount(valued["kind"], knots[:, -1])[valued["kind"]]
    row_of = np.full(len(ports) + 1, -1)
    row_of[valued["port"]] = range(len(devices))
    units = np.zeros(len(deciding_units(setup)), tables.UNIT)
    decides_at = np.zeros(STEPS_PER_HOUR, int)
    units["generator"] = deciding_units(setup)
    rows = model.devices.generators[units["generator"]]
    units["scale"] = SAVING_SHARE * price * rows["max_kw"]
    least_kwh = np.maximum(rows["min_kw"], LEAST_RUN_SHARE * rows["max_kw"])
    fixed_cost = rows["no_load_cost"] + rows["start_cost"] + rows["stop_cost"]
    start_price = rows["fuel_cost"] + rows["maintenance_cost"] + fixed_cost / least_kwh
    start_price += rows["fuel_cost_quadratic"] * least_kwh
    # With a grid, a kWh may also meet a price spike, which no start could have foreseen.
    units["start_price"] = np.inf if setup.system.grid else start_price
    cycle_cost = rows["start_cost"] + rows["stop_cost"]
    units["fixed_price"] = (rows["no_load_cost"] + cycle_cost / RUN_HOURS) / rows["max_kw"]
    for unit in rows:  # as its way down must begin, and again half way along a long one
        n_steps = min(
            math.ceil((unit["max_kw"] - unit["stop_kw"]) / unit["fall_kw"]), STEPS_PER_HOUR - 1
        )
        decides_at[[0, -n_steps, -(n_steps // 2) * (n_steps > LONG_DESCENT_STEPS)]] = 1
    size_kw = (1 / model.observed["per_kw"]).sum() or sum(each.size_kw for each in devices) or 1.0
    first_choice = names_of_features(setup, is_general).index(features.CHOICE[0])
    n_steps = setup.days.n_steps if is_general else episode_days * STEPS_PER_DAY
    sizes = 1 / size_kw, n_steps, first_choice, is_general
    return Fit(
        np.array([sizes], tables.SIZES),
        valued,
        row_of,
        knots,
        units,
        decides_at,
        values,
        savings,
        new_flows(setup, VOLTAGE_CAUTION * is_general),
    )


def mute_idle_networks(fit: Fit) -> None:
    """Skip those whose outputs are all zero. Only for networks that will not change."""
    fit.valued["is_mute"] = ~fit.values.last.any(axis=(1, 2))


def break_ties(setup: Setup, fit: Fit) -> None:
    """For acting only: in a fit, such a bias would add up from step to step."""
    for row, device in zip(fit.valued, valued_devices(setup), strict=True):
        if tie_break := levels()[type(device)].tie_break:
            factor, least = tie_break(device, setup.system)
            row["scale"], row["least"] = factor * row["scale"], least * row["scale"]


class Dispatcher:
    """Decides each step of a simulator's episodes. It can log the first few for training."""

    def __init__(self, simulator: Simulator, fit: Fit, n_logged: int = 0) -> None:
        self.simulator, self.fit, self._n_logged = simulator, fit, n_logged
        setup, n_episodes = simulator.setup, len(simulator.days)
        SCOPE.warn(setup.system)
        market, memory = new_tables(setup)[:2]
        n_offers = len(memory.offers) + len(fit.valued) * (N_CELLS + 1)
        memory = memory._replace(offers=np.zeros(n_offers, OFFER))
        work = _new_work(setup, fit, n_offers, len(market.places))
        if is_general := fit.sizes[0]["is_general"]:
            work.features[:] = traits.fixed_features(setup)
        else:
            work.features[-1] = features.price_error(setup)
        self.memories, self.works = Block.repeat(memory, n_episodes), Block.repeat(work, n_episodes)
        n_steps = setup.days.n_steps if n_logged else 0
        self.logs = Block.repeat(_new_log(setup, work, n_offers, n_steps), n_logged)
        self._blocks = (
            *(setup.models, simulator.states, simulator.traces),
            *(Block(market), self.memories, Block(fit), self.works, self.logs),
        )
        self.setpoints = np.zeros_like(simulator.actions)
        buffers = simulator.observations, self.setpoints, n_logged
        self._stages = [bind(dispatch.act, (*self._blocks, *buffers), (0, 0))]
        if is_general:
            reach = Block(traits.new_reach(setup, fit.knots))
            self._stages.insert(0, bind(general.describe, (*self._blocks[:-1], reach), (0, 0)))

    def act(self, first: int, last: int) -> None:
        """Fill `setpoints` for those of these episodes that are running."""
        for stage in self._stages:
            stage(first, last)

    def make_targets(self, kept: float) -> None:
        """Fill the logs' targets, once their episodes have ended."""
        n_corners, n_places = 1 + 2 * self.logs[0].offers.shape[1], len(self.works[0].nodes)
        n_points = N_CELLS * PER_CELL + 1
        curves = Curves(
            np.zeros(n_corners),
            np.zeros((n_places, n_corners)),
            np.zeros((n_places, n_corners)),
            np.zeros((3, 2 * n_corners + 4)),
            np.zeros(2, np.int64),
            np.zeros(N_CELLS),
            np.zeros((len(self.fit.valued), n_points)),
            np.zeros(n_points),
        )
        arguments = *self._blocks, Block.repeat(curves, 1), kept, self._n_logged
        bind(dispatch.make_targets, arguments, ())()


def _new_work(setup: Setup, fit: Fit, n_offers: int, n_places: int) -> Work:
    flows, n_features = fit.flows, len(names_of_features(setup, fit.sizes[0]["is_general"]))
    n_groups, n_rows = len(flows.place_of), len(flows.rows)
    widest = max(*fit.values.first.shape[1:], *fit.savings.first.shape[1:], N_CELLS)
    return Work(
        np.zeros(1, tables.STATUS),
        np.zeros(n_features, np.float32),
        np.zeros((2, widest), np.float32),
        np.zeros(len(fit.valued), tables.LEVEL),
        np.zeros((len(fit.valued), N_CELLS)),
        np.zeros(len(setup.layout.generators), tables.CHOICE),
        np.zeros((len(fit.units), n_features), np.float32),
        np.zeros((5, COMMIT_HOURS)),
        np.zeros(len(fit.row_of), tables.PORT),
        np.zeros(n_places, tables.NODE),
        np.zeros(len(setup.models[0].trees), tables.HEDGE),
        tables.Solver(
            np.zeros(n_offers + len(flows.extremes) + n_rows, newton.BOUNDED),
            np.zeros(n_groups, newton.GROUP),
            np.zeros(n_rows, bool),
            np.zeros(n_rows, np.int64),
            np.zeros(n_groups + len(flows.lines)),
            np.zeros(n_rows),
            np.zeros(3 * len(flows.lines)),
            np.zeros((len(flows.curvature), n_groups)),
            np.zeros((n_rows, n_groups)),
            np.zeros((n_groups + 1, n_groups)),
        ),
    )


def _new_log(setup: Setup, work: Work, n_offers: int, n_steps: int) -> Log:
    return Log(
        np.zeros((n_steps, len(work.features)), np.float32),
        np.zeros((n_steps, len(work.levels)), tables.LEVEL),
        np.zeros((n_steps, *work.values.shape), np.float32),
        np.zeros((n_steps, *work.values.shape), np.float32),
        np.zeros(n_steps, np.int64),
        np.zeros((n_steps, n_offers), OFFER),
        np.zeros((n_steps, len(work.nodes)), tables.NODE),
        np.zeros((n_steps, len(work.levels))),
        np.zeros((n_steps, len(work.levels))),
        np.zeros((n_steps, 1 + len(setup.layout.contracted))),
    )
