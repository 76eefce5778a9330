"""One step of Lei 2019's dispatch layer: from a view to set-points and bands."""

import numpy as np

from microgym.baselines.papers.lei2019.parameters import LeiParameters
from microgym.baselines.papers.lei2019.problems import Offers, fill
from microgym.baselines.papers.lei2019.reserve import Allocator
from microgym.baselines.papers.lei2019.schedule import N_SAMPLES, WAYS, Schedule
from microgym.baselines.papers.ranges import battery_range_kw, generator_range_kw
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.system.devices.base import Device
from microgym.envs.networks.branch_flow import BranchFlow
from microgym.envs.plan import Balancing
from microgym.envs.view import View

_ERROR_STEPS = 6  # between looks at the size of the next step's error
_LOSS_STEPS = 2  # between power flows
_LOSS_ERROR = 0.1  # of the losses, which are taken at the last step's powers


class Dispatcher:
    """One day's dispatch layer.

    Its ports are the schedule's units, then the plants' spill, then the tie line.

    A port's power is an injection, so spill is negative.
    """

    def __init__(self, view: View, schedule: Schedule, parameters: LeiParameters) -> None:
        layout, pools = view.layout, schedule.pools
        self._schedule, self._weight = schedule, parameters.tracking_weight
        self._tie_shares, self._recovery_hours = parameters.tie_shares, parameters.recovery_hours
        self._allocator = Allocator(schedule, parameters)
        self._on = schedule.on.copy()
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
        self._sd_kw, self._lost_kw = np.zeros((2, pools.count))
        self._last_kw = np.zeros(len(self._names))

    def dispatch(
        self, view: View
    ) -> tuple[dict[str, float], dict[str, Balancing], dict[str, float]]:
        """The set-points, with the grid's in full; the rule; and the step's metrics, per hour."""
        schedule, pools, step = self._schedule, self._schedule.pools, view.step % STEPS_PER_DAY
        net_kw = pools.net_load_kw(view.forecast)
        if step % _ERROR_STEPS == 0 or view.step == 1:
            errors_kw = pools.net_load_kw(view.sample(N_SAMPLES, 1))[..., 0] - net_kw[:, 0]
            self._sd_kw = np.sqrt((errors_kw**2).mean(axis=0))
        if step % STEPS_PER_HOUR == 0:
            for ahead in range(min(2, 24 - view.hour)):  # the next too, lest a needed unit stop
                hour_kw = net_kw[:, STEPS_PER_HOUR * ahead : STEPS_PER_HOUR * (ahead + 1)]
                self._start_against_shortage(view, view.hour + ahead, hour_kw.max(axis=1))
        hourly_kw = np.append(-schedule.spill_kw[:, view.hour], schedule.grid_kw[view.hour])
        planned_kw = np.append(schedule.power_kw[:, step], hourly_kw)
        if self._recovery_hours:
            spare_kwh = view.devices.stored_kwh - schedule.stored_kwh[:, step]
            planned_kw[len(self._on) :][: len(spare_kwh)] += spare_kwh / self._recovery_hours
        range_kw, prices = self._offers(view)
        if step % _LOSS_STEPS == 0:
            self._lost_kw = self._losses_kw(view, self._last_kw if step else planned_kw)
        total_kw = net_kw[:, 0] + self._sold_kw[:, view.hour] + self._lost_kw
        offers = Offers(planned_kw, range_kw, prices, self._weight)
        power_kw, gap_kw = self._without_reserve(offers, total_kw)
        sd_kw = np.hypot(self._sd_kw, _LOSS_ERROR * self._lost_kw)
        room_kw = offers.room_kw(power_kw)
        reserve_kw = self._allocator.reserve_kw(view, gap_kw, sd_kw, room_kw, prices)
        used_kw = np.zeros(pools.count)
        used_kw[0], beyond_kw = self._use_reserve(offers, power_kw, gap_kw[0], reserve_kw[:, 0])
        unused_kw = reserve_kw - np.outer(WAYS, used_kw)
        bands_kw = self._allocator.bands_kw(unused_kw, offers.room_kw(power_kw), prices)
        self._last_kw = power_kw
        moved_kw = power_kw - planned_kw
        rates = {
            "tracking_cost": self._weight * moved_kw @ moved_kw,
            "adjustment_cost": np.abs(moved_kw) @ np.where(moved_kw > 0, *prices),
            "up_reserve_kwh": reserve_kw[0].sum(),
            "down_reserve_kwh": reserve_kw[1].sum(),
        }
        # Left to balancing, what lies beyond the reserve shrinks first if the error allows.
        ordered_kw = np.append(power_kw[:-1], power_kw[-1] - beyond_kw)
        return (
            self._setpoints(view, ordered_kw),
            self._allocator.rule(view, bands_kw, prices),
            rates,
        )

    def _without_reserve(self, offers: Offers, total_kw: Floats) -> tuple[Floats, Floats]:
        """Powers that leave the tie line on its schedule, and each pool's gap that is then open.

        Only the tie line can leave a gap open. What it could not carry is met at once, by eq. 27.
        """
        power_kw, gap_kw = offers.nearest_kw(), np.zeros(len(total_kw))
        if (short_kw := total_kw[0] - power_kw[self._ports[0]].sum()) > 0:
            spills = slice(len(self._schedule.units), -1)  # these end first, and need no reserve
            (ended_kw,) = fill(
                np.array([short_kw]), -(power_kw * self._ports[0])[spills], offers.prices[0, spills]
            )
            offers.planned_kw[spills] = power_kw[spills] + ended_kw
            short_kw -= ended_kw.sum()
        gap_kw[0] = np.clip(short_kw, *offers.range_kw[:, -1] - power_kw[-1])
        for pool, ports in enumerate(self._ports):
            if len(own := np.flatnonzero(ports[:-1])):
                left_kw = total_kw[pool] - gap_kw[pool] - power_kw[-1] * ports[-1]
                power_kw[own] = offers.track(own, left_kw)
        return power_kw, gap_kw

    def _use_reserve(
        self, offers: Offers, power_kw: Floats, gap_kw: float, reserve_kw: Floats
    ) -> tuple[float, float]:
        """Close the gap in `power_kw`. Returns the reserve used, and what lay beyond it."""
        own, wanted_kw = self._schedule.holders[0], gap_kw
        held_kw = power_kw[own].sum()
        if self._tie_shares:
            shared_kw = offers.track(np.append(own, -1), held_kw + power_kw[-1] + gap_kw)
            wanted_kw = shared_kw[:-1].sum() - held_kw
        if used_kw := float(np.clip(wanted_kw, -reserve_kw[1], reserve_kw[0])):
            power_kw[own] = offers.track(own, held_kw + used_kw)
        power_kw[-1] += gap_kw - used_kw
        return used_kw, wanted_kw - used_kw

    def _start_against_shortage(self, view: View, hour: int, peak_kw: Floats) -> None:
        """Start units off the schedule, cheapest first, if the hour's load could not be served."""
        pools, layout, grid = self._schedule.pools, view.layout, view.system.grid
        lack_kw = peak_kw + self._sold_kw[:, hour] + self._lost_kw
        lack_kw[0] -= grid.import_kw if grid and view.devices.grid_available else 0.0
        for battery, stored_kwh in zip(layout.batteries, view.devices.stored_kwh, strict=True):
            spare_kwh = (stored_kwh - battery.min_kwh) * battery.discharge_efficiency
            lack_kw[pools.of(battery.name)] -= min(battery.power_kw, spare_kwh)
        on, units, devices = self._on[:, hour], layout.generators, view.devices
        is_locked = devices.locked_steps > STEPS_PER_HOUR * (hour - view.hour)
        can_run = devices.generator_available & (devices.generator_on | ~is_locked)
        for index in np.lexsort(np.array([[unit.full_load_cost for unit in units], ~on])):
            pool = pools.of(units[index].name)
            if can_run[index] and (on[index] or lack_kw[pool] > 0):
                on[index] = True
                lack_kw[pool] -= units[index].max_kw

    def _offers(self, view: View) -> tuple[Floats, Floats]:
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
            most_kw = load.max_curtail_share * view.forecast.load_kw[at, 0]
            price = load.curtail_cost
            if load.contract:
                most_kw = min(most_kw, schedule.reserved_kw[load.name][hour])
                least_kw = min(most_kw, schedule.called_kw[load.name][hour])
                price += load.contract.cost_now(hour)
            rows.append((least_kw, most_kw, price + load.regulation_cost, load.regulation_cost))
        spills_kw = np.minimum(schedule.spill_kw[:, hour], view.forecast.renewable_kw[:, 0])
        rows += [(-spill_kw, 0.0, 0.0, 0.0) for spill_kw in spills_kw]
        rows.append((0.0, 0.0, 0.0, 0.0))
        if (grid := view.system.grid) and view.devices.grid_available:
            prices = np.abs([view.buy_price, view.sell_price]) + grid.deviation_price(
                view.buy_price
            )
            rows[-1] = -grid.export_kw, grid.import_kw, *prices
        table = np.array(rows, float).T
        return table[:2], table[2:]

    def _losses_kw(self, view: View, power_kw: Floats) -> Floats:
        """By pool, at this step's forecast and these powers."""
        layout, pools, forecast = view.layout, self._schedule.pools, view.forecast
        injection_kw = {name: export_kw[view.hour] for name, export_kw in self._exports_kw.items()}
        names = [each.name for each in (*layout.loads, *layout.renewables)]
        forecast_kw = np.append(-forecast.load_kw[:, 0], forecast.renewable_kw[:, 0])
        injection_kw |= dict(zip(names, forecast_kw, strict=True))
        for name, own_kw in zip(self._names, power_kw, strict=True):
            injection_kw[name] = injection_kw.get(name, 0.0) + own_kw
        losses_kw = np.zeros(pools.count)
        for flow in self._flows:
            point_kw = np.array([[injection_kw[name] for name in flow.circuit.terminals]])
            pool = pools.of(layout.nodes[flow.circuit.node].name)
            losses_kw[pool] += flow.solve(point_kw).losses_kw[0]
        return losses_kw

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
            share = abs(given_kw[device.name]) / max(whole_kw, 1e-9)
            setpoints[f"{device.name}.{kind}"] = min(share, 1.0)
        for name, called_kw in self._schedule.called_kw.items():
            # A call makes its own cut. As a share of the load, it would grow with the load's error.
            setpoints[f"{name}.curtail"] *= given_kw[name] > called_kw[hour] + 1e-6
        return setpoints | ({"grid.power": given_kw["grid"]} if view.system.grid else {})
