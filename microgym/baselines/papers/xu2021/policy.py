"""The adjustable robust dispatch of Xu et al. 2021, doi:10.1109/TSTE.2020.2991096."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from microgym.baselines.papers.scope import PaperMethod
from microgym.baselines.papers.xu2021.admm import Admm, Iteration
from microgym.baselines.papers.xu2021.cluster import Cluster
from microgym.baselines.papers.xu2021.parameters import RobustParameters
from microgym.baselines.papers.xu2021.schedule import Schedule
from microgym.baselines.solver.form import SolveError
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.plan import Plan, join_plans, needs_day_plan
from microgym.envs.view import View


class Robust(PaperMethod[RobustParameters]):
    """Plans set-points and droop gains on the hour. In between, the droop alone acts."""

    _eases_spill = False  # the plan's margins count on its spill

    def reset(self) -> None:
        """Forget the last episode, and drop its solvers."""
        super().reset()
        self.cluster: Cluster | None = None
        self.schedules: list[Schedule] | None = None  # None while the solver fails
        self._planned_at, self._saw_outage = 0, False
        self._iterations: dict[int, list[Iteration]] = {}
        self._n_slack_hours = self._n_unconverged = 0
        self.droop_v: dict[str, float] = {}  # in the last step, by microgrid
        self._most_droop_v: dict[str, float] = {}

    def plan(self, view: View) -> Plan | None:
        """On the hour, plan again if that is due, and submit the droop as a balancing rule."""
        view = self._seen(view)
        self._note_droop(view)
        if view.step % STEPS_PER_HOUR:
            return None
        plan = self._plan_day(view) or self._plan_hour(view)
        hour, schedules = (view.step - self._planned_at) // STEPS_PER_HOUR, self.schedules or []
        self._n_slack_hours += self.schedules is None or bool(self._slack_kw[hour])
        rule = {name: part for each in schedules for name, part in each.balancing(hour).items()}
        calls_kw = {name: kw for each in schedules for name, kw in each.hour_calls_kw(hour).items()}
        return replace(plan, balancing=rule, hour_call_kw=calls_kw)

    @property
    def history(self) -> pd.DataFrame:
        """The last episode's ADMM iterations, by the step of their plan."""
        rows = [
            (step, number, *each)
            for step, iterations in self._iterations.items()
            for number, each in enumerate(iterations, 1)
        ]
        return pd.DataFrame(rows, columns=["step", "iteration", *Iteration._fields])

    def metrics(self) -> dict[str, float]:
        """The hours that were not robust, ADMM's iterations, and each bus's largest droop."""
        metrics = super().metrics() | {"slack_hours": self._n_slack_hours}
        if self._iterations:
            metrics["mean_iterations"] = float(np.mean([*map(len, self._iterations.values())]))
            metrics["unconverged_plans"] = self._n_unconverged
        return metrics | {f"{name}.droop_v": volts for name, volts in self._most_droop_v.items()}

    def _plan_day(self, view: View) -> Plan | None:
        """At midnight, where there is something to nominate or reserve."""
        if view.step % STEPS_PER_DAY or not needs_day_plan(view.system, view.layout):
            return None
        cluster = Cluster(view, self._parameters, plans=True)
        if not self._schedule(view, cluster):
            self._fallbacks += 1
            return None
        return join_plans(each.dispatch.day_plan(each.solution) for each in cluster.locals)

    def _plan_hour(self, view: View) -> Plan:
        is_due = (
            view.hour == 0
            or view.step - self._planned_at >= self._parameters.replan_hours * STEPS_PER_HOUR
        )
        # A repair can come at any hour mark, and later than a plan expects.
        if is_due or self.schedules is None or self._saw_outage or _has_outage(view):
            self.cluster = self.cluster or Cluster(view, self._parameters)
            self._schedule(view, self.cluster)
        return Plan()

    def _schedule(self, view: View, cluster: Cluster) -> bool:
        self.schedules, self._planned_at, self._saw_outage = None, view.step, _has_outage(view)
        with suppress(SolveError):
            cluster.schedule(view)
            self.schedules = [Schedule(each, self._parameters) for each in cluster.locals]
            self._slack_kw = cluster.slack_kw()
            if isinstance(cluster.solver, Admm):
                self._iterations[view.step] = cluster.solver.history
                self._n_unconverged += not cluster.solver.has_converged
        return self.schedules is not None

    def _note_droop(self, view: View) -> None:
        for each in self.schedules or ():
            volts = each.droop_v(view, view.step - 1 - self._planned_at)
            for site in each.local.area.system.microgrid:
                self.droop_v[site.name], most_v = volts, self._most_droop_v.get(site.name, 0.0)
                self._most_droop_v[site.name] = max(most_v, abs(volts))

    def _setpoints(self, view: View) -> dict[str, float] | None:
        if self.schedules is None:
            return None
        step, known = view.step - self._planned_at, set(view.action_names)
        setpoints = {
            name: values[step]
            for each in self.schedules
            for name, values in each.setpoints.items()
            if name in known
        }
        if "grid.power" in setpoints:
            setpoints["grid.power"] -= view.nomination_kw[view.hour]
        return setpoints


def _has_outage(view: View) -> bool:
    return not (view.devices.generator_available.all() and view.devices.grid_available)
