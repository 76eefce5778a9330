"""Quadratic costs for a linear solver."""

import math

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from microgym.baselines.model.horizon import Horizon
from microgym.baselines.solver.form import Input, Solution
from microgym.data.arrays import Floats

_MOST_BANDS = 6
_FOCUS_GAIN = 3
_EVEN_POINTS = np.linspace(0, 1, 4)  # tangents within a band
_NEAR_POINTS = np.array([-1, 0, 1]) / 12
_FAR_WIDENING = 3  # of a band, in the far slots
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly over any run of slots


class Square:
    """`price` times the square of a power from 0 to `top_kw`, held from below by its tangents.

    The power is a sum of pieces, one for each tangent, which simplex handles far faster than a row
    for each. Pieces come in equal bands; a unit that is `on` by half may use half of each band. On
    an exact horizon it has more tangents, which `focus` puts where they matter. In far slots it
    has fewer, at other powers in each slot, so that together they still price stored energy finely.
    """

    def __init__(
        self,
        power_kw: cp.Expression,
        top_kw: float,
        price: float,
        horizon: Horizon,
        on: cp.Expression | None,
        slots: slice,
    ) -> None:
        """It covers these `slots`, which are all near or all far."""
        self._slots, hours = slots, horizon.hours[slots]
        n_slots, is_far = len(hours), slots.start > 0
        n_points = len(_EVEN_POINTS) + horizon.is_exact * len(_NEAR_POINTS)
        # Tangents that are d apart fall short by price * d² / 12 on average.
        band_kw = (len(_EVEN_POINTS) - 1) * math.sqrt(12 * horizon.tolerance / price)
        if horizon.is_exact and on is None:
            band_kw *= _FOCUS_GAIN  # with no search to mislead, `focus` can make up for it
        band_kw = max(band_kw, top_kw / _MOST_BANDS) * (_FAR_WIDENING if is_far else 1)
        self._n_bands = n_bands = math.ceil(top_kw / band_kw - 1e-9)
        self._band_kw, self._weight, self._hours = top_kw / n_bands, price * hours, horizon.hours
        size = n_points * n_bands * n_slots
        self._pieces_kw, self._prices, self._widths_kw = cp.Variable(size), Input(size), Input(size)
        self._beyond_kw = cp.Variable(n_slots)  # a forecast may pass the top
        self._beyond_price = Input(n_slots)
        self.cost = self._prices @ self._pieces_kw + self._beyond_price @ self._beyond_kw
        bands_kw = _adder(n_points, n_bands * n_slots) @ self._pieces_kw
        self.constraints = [
            _adder(n_bands, n_slots) @ bands_kw + self._beyond_kw == power_kw[slots],
            self._pieces_kw >= 0,
            self._pieces_kw <= self._widths_kw,
            self._beyond_kw >= 0,
        ]
        if on is not None:
            most_kw = self._band_kw * _adder(n_bands, n_slots).T @ on[slots]
            self.constraints.append(bands_kw <= most_kw)
        points = np.linspace(np.zeros((n_bands, n_slots)), 1, n_points, endpoint=not is_far)
        self._place(points + is_far * (_GOLDEN * np.arange(n_slots) % 1) / n_points)

    def _place(self, points: Floats) -> None:
        """Tangents at `points` (points, bands, slots), which rise from 0 to 1 across each band."""
        self._points_kw = self._band_kw * (points + np.arange(self._n_bands)[:, None])
        self._set_prices()
        crossings = (points[1:] + points[:-1]) / 2
        self._widths_kw.set(self._band_kw * np.diff(crossings, axis=0, prepend=0, append=1).ravel())

    def reprice(self, price: ArrayLike) -> None:
        """One price, or one for each slot."""
        self._weight = (self._hours * price)[self._slots]
        self._set_prices()

    def _set_prices(self) -> None:
        self._prices.set((2 * self._weight * self._points_kw).ravel())
        self._beyond_price.set(2 * self._weight * self._band_kw * self._n_bands)

    def _power_kw(self, solution: Solution) -> Floats:
        pieces_kw = solution[self._pieces_kw].reshape(-1, len(self._weight))
        return np.asarray(pieces_kw.sum(axis=0) + solution[self._beyond_kw])

    def shortfall(self, solution: Solution) -> float:
        """How much the tangents understate the cost of a solution just found."""
        modelled = self._prices.numbers @ solution[self._pieces_kw]
        modelled += self._beyond_price.numbers @ solution[self._beyond_kw]
        return float(self._weight @ self._power_kw(solution) ** 2 - modelled)

    def focus(self, solution: Solution, narrowing: int) -> None:
        """Gather the spare tangents around a solution, twice as closely for each `narrowing`."""
        centre = self._power_kw(solution) / self._band_kw - np.arange(self._n_bands)[:, None]
        near = centre + _NEAR_POINTS[:, None, None] / 2**narrowing
        between = (_EVEN_POINTS[1:] + _EVEN_POINTS[:-1])[:, None, None] / 2
        near = np.where((near > 0) & (near < 1), near, between)
        even = np.broadcast_to(_EVEN_POINTS[:, None, None], (len(_EVEN_POINTS), *centre.shape))
        self._place(np.sort(np.concatenate([even, near]), axis=0))


def _adder(n_parts: int, size: int) -> sparse.csr_array:
    """The matrix that sums `n_parts` vectors of `size`, laid end to end."""
    return sparse.hstack([sparse.eye_array(size)] * n_parts, format="csr")
