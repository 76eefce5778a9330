"""All of a system's robust problems, solved together (Xu 2021, eq. 34)."""

import numpy as np

from microgym.baselines.papers.xu2021.admm import DUTY, Admm, Central
from microgym.baselines.papers.xu2021.parameters import AdmmParameters, RobustParameters
from microgym.baselines.papers.xu2021.problems import Local, Operator
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_HOUR
from microgym.envs.view import View

_MOST_REPAIRS = 8


class Cluster:
    """One episode's problems, solved by ADMM if given its parameters, and else centrally."""

    def __init__(self, view: View, parameters: RobustParameters, plans: bool = False) -> None:
        self._parameters, self._step = parameters, view.step
        layout, sites = view.layout, {site.name: site for site in view.system.microgrid}
        trees: dict[int, list[str]] = {}
        for node in layout.nodes:
            trees.setdefault(node.root, []).append(node.name)
        self.locals = [
            Local(view, [sites[name] for name in names], parameters, plans)
            for root, names in trees.items()
            if any(sites[name].devices for name in names) or (root == 0 and view.system.grid)
        ]
        self._traders = [each for each in self.locals if each.ports]
        self.operator: Operator | None = None
        self.solver: Admm | Central | None = None
        if self._traders:
            sizes_kw = {name: each.size_kw for each in self._traders for name in each.ports}
            self.operator = operator = Operator(view, sizes_kw, parameters)
            self.solver = (
                Admm(self._traders, operator, parameters)
                if isinstance(parameters, AdmmParameters)
                else Central(self._traders, operator)
            )

    def schedule(self, view: View) -> float:
        """On the hour: leave each problem with its solution, and return the planned cost."""
        coverage = self._parameters.coverage
        interval = () if coverage is None else view.interval(coverage)
        for each in self.locals:
            each.update(view, interval)
        cost = self._schedule_traders(view)
        for each in self.locals:
            if not each.ports:
                each.choose({}, DUTY)
                each.solve()
                for _ in range(_MOST_REPAIRS):
                    if not each.repair():
                        break
                    each.solve()
                cost += each.own_cost()
        return cost

    def slack_kw(self) -> Floats:
        """How far the last plan is from being robust and physical, in each hour."""
        problems: list[Local | Operator] = [*self.locals, *filter(None, [self.operator])]
        return sum((each.slack_kw() for each in problems), np.zeros(24))

    def _choose(self, solver: Admm | Central) -> None:
        """Each commits its units for the exchange that relaxed commitment would give.

        A small export may not be worth a start, so they also try starting none for each other.
        """
        solver.agree()
        exports_kw = [each.exports_kw() for each in self._traders]

        def choose(duty: float) -> Floats:
            pairs = zip(self._traders, exports_kw, strict=True)
            return np.concatenate([each.choose(own_kw, duty) for each, own_kw in pairs])

        if not np.array_equal(choose(0.0), choose(DUTY)):
            dutiful_cost = solver.agree()
            choose(0.0)
            if dutiful_cost < solver.agree():
                choose(DUTY)

    def _schedule_traders(self, view: View) -> float:
        if not (self.operator and self.solver):
            return 0.0
        self.operator.update(view)
        if isinstance(self.solver, Admm):
            self.solver.advance((view.step - self._step) // STEPS_PER_HOUR)
        self._step = view.step
        if any(each.has_choices for each in self._traders):
            self._choose(self.solver)
        cost = self.solver.agree()
        for _ in range(_MOST_REPAIRS):
            if not sum(each.repair() for each in (*self._traders, self.operator)):
                break
            cost = self.solver.agree()
        return cost
