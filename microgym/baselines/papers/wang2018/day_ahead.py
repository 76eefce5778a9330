"""The day-ahead stage of Wang 2018: the two levels of its method, and its uncoordinated case."""

from dataclasses import dataclass, replace
from typing import Self

import cvxpy as cp
import numpy as np

from microgym.baselines.model.devices.base import PartModel
from microgym.baselines.model.devices.battery import BatteryModel
from microgym.baselines.model.devices.generator import GeneratorModel
from microgym.baselines.model.devices.load import LoadModel
from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.model.trade import TradeModel, trade_prices
from microgym.baselines.mpc.rolling import GAP, HOURLY_SLOTS, commit
from microgym.baselines.papers.areas import Area
from microgym.baselines.papers.routes import Routes
from microgym.baselines.papers.wang2018 import recourse
from microgym.baselines.papers.wang2018.mean_risk import MeanRisk
from microgym.baselines.papers.wang2018.scenario_costs import ScenarioCosts, Scenarios
from microgym.baselines.solver.form import Solution
from microgym.baselines.solver.program import Program
from microgym.data.arrays import Flags, Floats
from microgym.data.system.devices.grid import Grid
from microgym.data.system.schema import Microgrid
from microgym.envs.plan import Plan, join_plans, needs_day_plan
from microgym.envs.view import View

_NO_LIMIT_KW = 1e9


@dataclass(frozen=True)
class Schedule:
    """One microgrid's day, by the hour. Devices are by name."""

    sold_kw: Floats
    on: dict[str, Flags]
    power_kw: dict[str, Floats]  # of batteries and generators, and what loads curtail
    costs: dict[str, float]  # of the same
    own_cost: float  # all but its trade
    plan: Plan

    @classmethod
    def of(cls, dispatch: Dispatch, solution: Solution, trade: PartModel | None) -> Self:
        """Read a microgrid's schedule from its solved dispatch."""
        models: dict[str, tuple[PartModel, cp.Expression]] = {}
        models |= {model.name: (model, model.injection_kw) for model in dispatch.of(BatteryModel)}
        models |= {model.name: (model, model.power_kw) for model in dispatch.of(GeneratorModel)}
        models |= {model.name: (model, model.curtail_kw) for model in dispatch.of(LoadModel)}
        outside = [model for model in (trade, dispatch.grid) if model]
        return cls(
            -sum((solution.evaluate(model.injection_kw) for model in outside), np.zeros(24)),
            {model.name: model.is_on(solution) > 0 for model in dispatch.of(GeneratorModel)},
            {name: solution.evaluate(power_kw) for name, (_, power_kw) in models.items()},
            {name: float(solution.evaluate(model.cost)) for name, (model, _) in models.items()},
            float(solution.evaluate(dispatch.cost - sum(model.cost for model in outside))),
            dispatch.midnight_plan(solution),
        )


@dataclass(frozen=True)
class DayAhead:
    """The whole system's day-ahead schedule."""

    schedules: dict[str, Schedule]  # by microgrid
    import_kw: Floats  # from the grid, if forecasts come true
    nomination_kw: Floats

    def plan(self, view: View) -> Plan:
        """The schedule as a plan to submit."""
        joined = join_plans(each.plan for each in self.schedules.values())
        return replace(joined, nomination_kw=self.nomination_kw if view.system.grid else None)

    def costs(self, scenario_costs: ScenarioCosts) -> Floats:
        """The whole system's, in each scenario."""
        own_cost = sum(each.own_cost for each in self.schedules.values())
        return own_cost + scenario_costs.costs(self.import_kw, self.nomination_kw)


def community_of(view: View) -> Microgrid:
    """The microgrid at the grid; on an island the exchange's hub, or else the first."""
    name = view.layout.hub.name if view.layout.hub else view.layout.nodes[0].name
    name = view.system.grid.at if view.system.grid else name
    return next(site for site in view.system.microgrid if site.name == name)


def _dispatch(view: View, area: Area, limit_kw: float | None) -> tuple[Dispatch, TradeModel | None]:
    """A microgrid's day. With a limit, it trades with the others."""
    own, horizon = area.view(view), Horizon(HOURLY_SLOTS)
    trade = None if limit_kw is None else TradeModel(horizon, limit_kw)
    dispatch = Dispatch(own, horizon, own.day_ahead, GAP, plans=True, trade=trade)
    dispatch.update(own, own.forecast)
    if trade:
        trade.limit(trade.limit_kw, trade.limit_kw)
    return dispatch, trade


def _cheapest(dispatch: Dispatch, trade: TradeModel | None) -> Schedule:
    solution = commit(dispatch, Program(dispatch.cost, dispatch.constraints))
    return Schedule.of(dispatch, solution, trade)


def lower_level(view: View, scenarios: Scenarios | None = None) -> dict[str, Schedule]:
    """Eqs. 18 to 22: each microgrid but the community commits its units at the contract price.

    As an extension, where that price follows the market, it commits for all the `scenarios` of it.
    """
    routes, schedules = Routes(view.layout), {}
    follows_market = view.system.grid and view.system.trade_price is None
    for site in view.system.microgrid:
        if not site.devices or site is community_of(view):
            continue
        reach_kw = routes.reach_kw(site.name)
        if scenarios and follows_market and any(unit.committable for unit in site.generator):
            schedules[site.name] = _at_sampled_prices(view, site, reach_kw, scenarios)
            continue
        dispatch, trade = _dispatch(view, Area(view, site), reach_kw)
        assert trade
        price = dispatch.horizon.means(trade_prices(view))
        trade.price(price, price)
        schedules[site.name] = _cheapest(dispatch, trade)
    return schedules


def _at_sampled_prices(view: View, site: Microgrid, reach_kw: float, known: Scenarios) -> Schedule:
    """One commitment and a dispatch for each contract price, at the least mean cost."""
    market = Grid(at=site.name, buy=0.0, import_kw=reach_kw, export_kw=reach_kw)
    price = (known.buy_price + known.sell_price) / 2
    scenarios = Scenarios(np.zeros_like(price), price, price, known.chance)
    found = recourse.solve(Area(view, site, grid=market).view(view), np.zeros(24), scenarios)
    return Schedule.of(found.dispatch, found.solution, found.others)


def upper_level(
    view: View,
    lower: dict[str, Schedule],
    scenarios: Scenarios,
    risk_weight: float,
    by_scenario: bool = False,
) -> DayAhead:
    """Eqs. 23 to 30: the community's devices, around the exchanges that `lower` has fixed.

    A dispatch `by_scenario` is risk-neutral, and needs something to decide a day ahead.
    """
    site, joined = community_of(view), view.layout.joined
    linked = [name for name in lower if joined.root_of(name) == joined.root_of(site.name)]
    import_kw = -sum((lower[name].sold_kw for name in linked), np.zeros(24))
    schedules, scenario_costs = dict(lower), ScenarioCosts(view, scenarios)
    own = Area(view, site, grid=view.system.grid).view(view)
    commits = any(unit.committable for unit in own.layout.generators)
    if site.devices and by_scenario and (commits or needs_day_plan(own.system, own.layout)):
        dispatch, others, solution = recourse.solve(own, import_kw, scenarios)
        schedules[site.name] = Schedule.of(dispatch, solution, others)
        import_kw = import_kw - schedules[site.name].sold_kw
        nominated_kw = scenario_costs.within_limits(import_kw)
        if dispatch.grid and scenario_costs.has_fee:
            nominated_kw = solution[dispatch.grid.nomination_kw]
        return DayAhead(schedules, import_kw, nominated_kw)
    if site.devices:
        dispatch, trade = _dispatch(view, Area(view, site), _NO_LIMIT_KW)
        assert trade
        problem = MeanRisk(dispatch, trade.injection_kw, import_kw, scenario_costs)
        schedules[site.name] = Schedule.of(dispatch, problem.solve(risk_weight), trade)
        import_kw = import_kw - schedules[site.name].sold_kw
    return DayAhead(schedules, import_kw, scenario_costs.within_limits(import_kw))


def kept_scenarios(view: View, scenarios: Scenarios, n_kept: int | None) -> Scenarios:
    """Reduce them. A feeder needs a power flow for each, and so gets fewer by default."""
    return scenarios.reduced(n_kept or (10 if community_of(view).feeder else 50))


def draw_scenarios(view: View, n_scenarios: int) -> Scenarios:
    """Sample the day's errors of net load and price, as the community meets them."""
    return Scenarios.draw(view, n_scenarios, community_of(view).name)


def price_takers(view: View, runs_community: bool) -> list[Area]:
    """Case 1: each microgrid, as if it had a line of its own to the utility."""
    routes, grid, areas = Routes(view.layout), view.system.grid, []
    for site in view.system.microgrid:
        is_bus = site is community_of(view) and not site.load and len(view.system.microgrid) > 1
        if is_bus and not runs_community:
            site = site.model_copy(update={"battery": (), "generator": ()})
        if site.devices:
            own_grid = None
            if grid and (most_kw := routes.to_grid_kw(site.name)):
                limits = {
                    way: min(getattr(grid, way), most_kw) for way in ("import_kw", "export_kw")
                }
                own_grid = grid.model_copy(update=limits)
            areas.append(Area(view, site, grid=own_grid))
    return areas


def uncoordinated(view: View, areas: list[Area]) -> DayAhead:
    """Each of the `price_takers` commits its units at the forecast market price."""
    schedules = {area.name: _cheapest(*_dispatch(view, area, None)) for area in areas}
    import_kw = -sum((each.sold_kw for each in schedules.values()), np.zeros(24))
    grid = view.system.grid
    limits_kw = (-grid.export_kw, grid.import_kw) if grid else (0.0, 0.0)
    return DayAhead(schedules, import_kw, np.clip(import_kw, *limits_kw))
