"""The operator's problem in Du 2020: trades that balance, as near as can be to the requests."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from microgym.baselines.papers.routes import Routes
from microgym.baselines.solver.cone_program import ConeProgram
from microgym.baselines.solver.form import Curve, Form, Input
from microgym.data.arrays import Floats

_PRIORITY = 100  # of a need, over the steepest that a square can be


class Allocation:
    """Problem 2, with eqs. 14 and 18 to 20. Arrays are (microgrids, hours), sales positive.

    The utility takes what it can at no cost. It shares a node with one microgrid, whose request is
    for both the operator and the utility.
    """

    def __init__(self, routes: Routes, names: list[str], weights: Floats, n_hours: int) -> None:
        def each_hour(matrix: Floats) -> sparse.csr_array:
            return sparse.kron(matrix, sparse.eye_array(n_hours), format="csr")

        places, size = np.array([routes.place[name] for name in names]), len(names) * n_hours
        self._shape = len(names), n_hours
        self._request_kw, self._low_kw, self._high_kw = Input(size), Input(size), Input(size)
        self._import_kw, self._export_kw = Input(n_hours), Input(n_hours)
        self._sold_kw, grid_kw, unmet_kw = cp.Variable(size), *map(cp.Variable, (n_hours, size))
        self._need_kw, self._need_price, short_kw = Input(size), Input(size), cp.Variable(size)
        self._size_kw = float(routes.limit_kw.max())
        beyond, is_root = routes.beyond[:, places], routes.limit_kw == 0
        flow_kw = each_hour(beyond[~is_root]) @ self._sold_kw
        limit_kw = routes.limit_kw[~is_root].repeat(n_hours)
        own_grid_kw = each_hour((places == 0)[:, None].astype(float)) @ grid_kw
        network, most = routes.network_limits(names)
        form = Form(
            self._need_price @ short_kw,
            [
                unmet_kw == self._request_kw - self._sold_kw + own_grid_kw,
                each_hour(beyond[is_root & beyond.any(axis=1)]) @ self._sold_kw == 0,
                flow_kw >= -limit_kw,
                flow_kw <= limit_kw,
                self._sold_kw >= self._low_kw,
                self._sold_kw <= self._high_kw,
                self._sold_kw <= self._need_kw + short_kw,
                short_kw >= 0,
                grid_kw >= -self._export_kw,
                grid_kw <= self._import_kw,
                *(
                    [each_hour(network) @ self._sold_kw <= most.repeat(n_hours)]
                    if len(most)
                    else []
                ),
            ],
            cp.CLARABEL,
        )
        curve = Curve(unmet_kw, (weights / weights.max()).repeat(n_hours))
        self._program = ConeProgram(form, [curve])

    def open(self, request_kw: Floats, import_kw: Floats, export_kw: Floats) -> None:
        """Take the requests, and the utility's limits in each hour."""
        self._request_kw.set(request_kw.ravel())
        self._need_price.set(_PRIORITY * (self._size_kw + np.abs(request_kw).max()))
        self._import_kw.set(import_kw)
        self._export_kw.set(export_kw)

    def solve(self, low_kw: Floats, high_kw: Floats, need_kw: Floats) -> Floats:
        """Allocate sales within limits that include zero.

        A microgrid loses load if it sells above `need_kw`, so that comes first.
        """
        self._need_kw.set(need_kw.ravel())
        self._low_kw.set(low_kw.ravel())
        self._high_kw.set(high_kw.ravel())
        return self._program.solve()[self._sold_kw].reshape(self._shape)
