"""The two layers of generation and reserve of Lei et al. 2019, doi:10.1109/ACCESS.2019.2899915."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np

from microgym.baselines.papers.lei2019.dispatch import Dispatcher
from microgym.baselines.papers.lei2019.parameters import LeiParameters
from microgym.baselines.papers.lei2019.schedule import Schedule
from microgym.baselines.papers.scope import PaperMethod
from microgym.baselines.solver.form import SolveError
from microgym.data.clock import STEP_HOURS, STEPS_PER_DAY
from microgym.envs.plan import Plan
from microgym.envs.view import View


class Bilayer(PaperMethod[LeiParameters]):
    """Schedules each day at midnight. Every step it tracks that, and allocates the reserve."""

    _eases_spill = False  # it orders no more spill than the schedule has

    def reset(self) -> None:
        """Forget the last episode, and drop its solvers."""
        super().reset()
        self.dispatcher: Dispatcher | None = None
        self._now: dict[str, float] | None = None
        self._totals: dict[str, float] = defaultdict(float)

    def plan(self, view: View) -> Plan | None:
        """Schedule the day at midnight, and submit each step's reserve as a balancing rule."""
        view = self._seen(view)
        plan = Plan()
        if view.step % STEPS_PER_DAY == 0:
            self.dispatcher = None
            with suppress(SolveError):
                plan = self._plan_day(view)
        if self.dispatcher is None:
            self._now = None
            return Plan(balancing={})
        self._now, rule, rates = self.dispatcher.dispatch(view)
        for name, rate in rates.items():
            self._totals[name] += rate * STEP_HOURS
        return replace(plan, balancing=rule)

    def metrics(self) -> dict[str, float]:
        """The paper's own costs, and the reserve that was needed and held."""
        return super().metrics() | {name: float(total) for name, total in self._totals.items()}

    def _plan_day(self, view: View) -> Plan:
        schedule = Schedule(view, self._parameters)
        self.dispatcher = Dispatcher(view, schedule, self._parameters)
        self._totals["schedule_cost"] += schedule.cost
        for way, need_kw in zip(("up", "down"), schedule.lower_kw, strict=True):
            self._totals[f"{way}_needed_kwh"] += np.sum(need_kw) * STEP_HOURS
        return schedule.plan

    def _setpoints(self, view: View) -> dict[str, float] | None:
        if self._now and "grid.power" in self._now:
            return self._now | {
                "grid.power": self._now["grid.power"] - view.nomination_kw[view.hour]
            }
        return self._now
