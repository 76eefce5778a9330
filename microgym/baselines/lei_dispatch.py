"""One step of Lei 2019's dispatch layer: from a view to set-points and bands."""

import numpy as np

from microgym.baselines.branch_flow import BranchFlow
from microgym.baselines.lei_problems import approximate, fill, track
from microgym.baselines.lei_schedule import N_FUTURES, WAYS, Schedule, thresholds_kw
from microgym.baselines.parameters import LeiParameters
from microgym.baselines.ranges import battery_range_kw, generator_range_kw
from microgym.baselines.reserve_need import Risk
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.devices import Device
from microgym.envs.plan import Balancing, Response
from microgym.envs.view import View

_ERROR_STEPS = 6  # between looks at the size of the next step's error
_LOSS_STEPS = 2  # between power flows
_LOSS_ERROR = 0.1  # of the losses, which are taken at the last step's powers
_TIE_LEVELS = np.linspace(0.0, 1.0, 61)


class Dispatcher:
    """For one day. Its ports are the schedule's units, then the plants' spill, then the tie line.

    A port's power is an injection, so spill is negative.
    """

    def __init__(self, view: View, schedule: Schedule, parameters: LeiParameters) -> None:
        self._schedule, self._parameters, layout, pools = (
            schedule,
            parameters,
            view.layout,
            schedule.pools,
        )
        self._n_units, self._on = len(schedule.units), schedule.on.copy()
        self._names = [*(each.name for each in (*schedule.units, *layout.renewables)), "grid"]
        self._ports = pools.matrix(self._names) > 0
        self._flows = [BranchFlow(circuit) for circuit in layout.circuits]
        self._exports_kw = {
            site.name: schedule.hourly[f"{site.name}.export"] for site in layout.members
        }
        self._sold_kw = np.zeros((pools.count, 24))
        for name, export_kw in self._exports_kw.items():
            self._sold_kw[pools.of(name)] += export_kw
            self._sold_kw[pools.of(layout.traders[-1].name)] -= export_kw
        self._levels = np.linspace(0.0, 1.0, getattr(parameters, "n_levels", 0) + 1)
        self._sd_kw, self._lost_kw = np.zeros((2, pools.count))
        self._last_kw = np.zeros(len(self._names))

    def dispatch(
        self, view: View
    ) -> tuple[dict[str, float], dict[str, Balancing], dict[str, float]]:
        """The set-points, with the grid's in full; the rule; and the step's metrics, per hour."""
        schedule, pools, step = self._schedule, self._schedule.pools, view.step % STEPS_PER_DAY
        net_kw = pools.net_load_kw(view.forecast)
        if step % _ERROR_STEPS == 0 or view.step == 1:
            errors_kw = pools.net_load_kw(view.sample(N_FUTURES, 1))[..., 0] - net_kw[:, 0]
            self._sd_kw = np.sqrt((errors_kw**2).mean(axis=0))
        if step % STEPS_PER_HOUR == 0:
            for ahead in range(min(2, 24 - view.hour)):  # the next too, lest a needed unit stop
                hour_kw = net_kw[:, STEPS_PER_HOUR * ahead : STEPS_PER_HOUR * (ahead + 1)]
                self._start_against_shortage(view, view.hour + ahead, hour_kw.max(axis=1))
        planned_kw = np.concatenate(
            [
                schedule.power_kw[:, step],
                -schedule.spill_kw[:, view.hour],
                [schedule.grid_kw[view.hour]],
            ]
        )
        range_kw, prices = self._offers(view, planned_kw)
        if step % _LOSS_STEPS == 0:
            self._lost_kw = self._losses_kw(view, self._last_kw if step else planned_kw)
        total_kw = net_kw[:, 0] + self._sold_kw[:, view.hour] + self._lost_kw
        self._last_kw = power_kw = np.empty(len(planned_kw))
        weight = self._parameters.tracking_weight
        for own, own_kw in zip(self._ports, total_kw, strict=True):
            if own.any():
                power_kw[own] = track(
                    planned_kw[own], range_kw[:, own], prices[:, own], weight, own_kw
                )
        room_kw = np.maximum([range_kw[1] - power_kw, power_kw - range_kw[0]], 0.0)
        bands_kw = self._allocate(view, power_kw, room_kw, prices)
        moved_kw = power_kw - planned_kw
        rates = {
            "tracking_cost": weight * moved_kw @ moved_kw,
            "adjustment_cost": np.abs(moved_kw) @ np.where(moved_kw > 0, *prices),
            "up_reserve_kwh": bands_kw[0, :-1].sum(),
            "down_reserve_kwh": bands_kw[1, :-1].sum(),
        }
        return self._setpoints(view, power_kw), self._rule(view, bands_kw, prices), rates

    def _start_against_shortage(self, view: View, hour: int, peak_kw: Floats) -> None:
        """Start units off the schedule, cheapest first, if the hour's load could not be served."""
        pools, layout, grid = self._schedule.pools, view.layout, view.system.grid
        lack_kw = peak_kw + self._sold_kw[:, hour] + self._lost_kw
        lack_kw[0] -= grid.import_kw if grid and view.devices.grid_available else 0.0
        for battery, stored_kwh in zip(layout.batteries, view.devices.stored_kwh, strict=True):
            spare_kwh = (stored_kwh - battery.min_kwh) * battery.discharge_efficiency
            lack_kw[pools.of(battery.name)] -= min(battery.power_kw, spare_kwh)
        on, units, devices = self._on[:, hour], layout.generators, view.devices
        is_resting = ~devices.generator_on & (
            devices.locked_steps > STEPS_PER_HOUR * (hour - view.hour)
        )
        can_run = devices.generator_available & ~is_resting
        for index in sorted(
            range(len(units)), key=lambda at: (not on[at], units[at].full_load_cost)
        ):
            pool = pools.of(units[index].name)
            if can_run[index] and (on[index] or lack_kw[pool] > 0):
                on[index] = True
                lack_kw[pool] -= units[index].max_kw

    def _offers(self, view: View, planned_kw: Floats) -> tuple[Floats, Floats]:
        """Each port's lowest and highest power (eqs. 9 and 10), and its prices up and down."""
        layout, schedule, hour = view.layout, self._schedule, view.hour
        rows: list[tuple[float, ...]] = []
        for index, unit in enumerate(layout.generators):
            stops_next = hour < 23 and not self._on[index, hour + 1]
            range_kw = generator_range_kw(view, index, self._on[index, hour], stops_next)
            rows.append((*range_kw, unit.regulation_cost, unit.regulation_cost))
        for index, battery in enumerate(layout.batteries):
            rows.append((*battery_range_kw(view, index), *[battery.regulation_cost] * 2))
        for at in schedule.loads:
            load, least_kw = layout.loads[at], 0.0
            most_kw, price = (
                load.max_curtail_share * view.forecast.load_kw[at, 0],
                load.curtail_cost,
            )
            if load.contract:
                most_kw = min(most_kw, schedule.reserved_kw[load.name][hour])
                least_kw = min(most_kw, schedule.called_kw[load.name][hour])
                price += load.contract.cost_now(hour)
            rows.append((least_kw, most_kw, price + load.regulation_cost, load.regulation_cost))
        for spill_kw, most_kw in zip(
            -planned_kw[self._n_units : -1], view.forecast.renewable_kw[:, 0], strict=True
        ):
            rows.append((-min(spill_kw, most_kw), 0.0, 0.0, 0.0))
        rows.append((0.0, 0.0, 0.0, 0.0))
        if (grid := view.system.grid) and view.devices.grid_available:
            fee = grid.deviation_price(view.buy_price)
            rows[-1] = (
                -grid.export_kw,
                grid.import_kw,
                abs(view.buy_price) + fee,
                abs(view.sell_price) + fee,
            )
        table = np.array(rows, float).T
        return table[:2], table[2:]

    def _losses_kw(self, view: View, power_kw: Floats) -> Floats:
        """By pool, at this step's forecast and these powers."""
        layout, pools, forecast = view.layout, self._schedule.pools, view.forecast
        injection_kw = {name: export_kw[view.hour] for name, export_kw in self._exports_kw.items()}
        injection_kw |= {
            e.name: -kw for e, kw in zip(layout.loads, forecast.load_kw[:, 0], strict=True)
        }
        injection_kw |= {
            e.name: kw for e, kw in zip(layout.renewables, forecast.renewable_kw[:, 0], strict=True)
        }
        for name, own_kw in zip(self._names, power_kw, strict=True):
            injection_kw[name] = injection_kw.get(name, 0.0) + own_kw
        losses_kw = np.zeros(pools.count)
        for flow in self._flows:
            point_kw = np.array([[injection_kw[name] for name in flow.circuit.terminals]])
            losses_kw[pools.of(layout.nodes[flow.circuit.node].name)] += flow.solve(
                point_kw
            ).losses_kw[0]
        return losses_kw

    def _allocate(self, view: View, power_kw: Floats, room_kw: Floats, prices: Floats) -> Floats:
        """(ways, ports): the units' reserve within its bounds, and then the tie line's band."""
        schedule, step, bands_kw = self._schedule, view.step % STEPS_PER_DAY, np.zeros_like(room_kw)
        tolerated_kw = thresholds_kw(schedule.pools, view.forecast, self._parameters)[..., 0]
        sd_kw = np.hypot(self._sd_kw, _LOSS_ERROR * self._lost_kw)
        risk_prices = max(schedule.cheapest_loss, view.buy_price), view.system.spill_cost
        for side, way in enumerate(WAYS):
            for pool, own in enumerate(schedule.holders):
                threshold_kw = tolerated_kw[side, pool]
                own_kw, own_prices = room_kw[side, own], prices[side, own]
                risk = Risk.of(
                    way,
                    sd_kw[pool],
                    schedule.rates[own],
                    power_kw[own, None],
                    own_kw[:, None],
                )
                upper_kw = min(schedule.upper_kw[side, pool, step], own_kw.sum())
                lower_kw = min(schedule.lower_kw[side, pool, step], upper_kw)
                levels_kw = lower_kw + self._levels * (upper_kw - lower_kw)
                shares_kw, left_kw = fill(levels_kw, own_kw, own_prices), risk.left_kw(levels_kw)
                level = approximate(
                    left_kw, threshold_kw, shares_kw @ own_prices + risk_prices[side] * left_kw
                )
                bands_kw[side, own] = shares_kw[level]
                if pool == 0 and room_kw[side, -1]:
                    ties_kw = _TIE_LEVELS * min(room_kw[side, -1], risk.worst_kw()[0])
                    left_kw = risk.left_kw(levels_kw[level], ties_kw)
                    costs = prices[side, -1] * ties_kw + risk_prices[side] * left_kw
                    bands_kw[side, -1] = ties_kw[approximate(left_kw, threshold_kw, costs)]
        return bands_kw

    def _rule(self, view: View, bands_kw: Floats, prices: Floats) -> dict[str, Balancing]:
        """The cheapest reserve goes first, then the tie line, and then any curtailment."""
        n_holders = len(self._schedule.rates)
        ports = [*range(n_holders), *([-1] if view.system.grid else [])]
        ranks = (prices[:, :n_holders, None] < prices[:, None]).sum(axis=1)
        ranks[:, -1] = n_holders
        sides = zip(ranks.T[ports].tolist(), bands_kw.T[ports].tolist(), strict=True)
        last = Balancing(Response(n_holders + 1), Response(n_holders + 1))
        return dict.fromkeys(self._names[n_holders : self._n_units], last) | {
            self._names[port]: Balancing(*map(Response, rank, band_kw, band_kw))
            for port, (rank, band_kw) in zip(ports, sides, strict=True)
        }

    def _setpoints(self, view: View, power_kw: Floats) -> dict[str, float]:
        layout, forecast, hour = view.layout, view.forecast, view.hour
        given_kw = dict(zip(self._names, power_kw.tolist(), strict=True))
        setpoints = {
            f"{name}.export": export_kw[hour] for name, export_kw in self._exports_kw.items()
        }
        setpoints |= {
            f"{e.name}.power": given_kw[e.name] for e in (*layout.generators, *layout.batteries)
        }
        for unit, on in zip(layout.generators, self._on[:, hour], strict=True):
            setpoints |= {f"{unit.name}.on": float(on)} if unit.committable else {}
        cuts: list[tuple[Device, str, float]] = [
            (layout.loads[at], "curtail", forecast.load_kw[at, 0]) for at in self._schedule.loads
        ]
        cuts += [
            (e, "spill", kw[0])
            for e, kw in zip(layout.renewables, forecast.renewable_kw, strict=True)
        ]
        for device, kind, whole_kw in cuts:
            setpoints[f"{device.name}.{kind}"] = min(
                abs(given_kw[device.name]) / max(whole_kw, 1e-9), 1.0
            )
        for name, called_kw in self._schedule.called_kw.items():
            # A call makes its own cut. As a share of the load, it would grow with the load's error.
            setpoints[f"{name}.curtail"] *= given_kw[name] > called_kw[hour] + 1e-6
        return setpoints | ({"grid.power": given_kw["grid"]} if view.system.grid else {})
