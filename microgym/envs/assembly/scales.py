"""What observations and rewards are measured against. It is fitted on training days."""

import numpy as np

from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS
from microgym.data.series.dataset import BUY, Dataset
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System
from microgym.envs.kernel.tables import OBSERVED, TERM, Model


def with_scales(model: Model, system: System, layout: Layout, dataset: Dataset) -> Model:
    """The model with its `scales`, `observed` and `terms` filled in."""
    peaks = dataset.peaks
    loads, plants = model.devices.loads, model.devices.renewables
    sizes_kw = np.zeros((2, len(model.nodes)))
    for size_kw, devices in zip(sizes_kw, (loads, plants), strict=True):
        np.add.at(size_kw, devices["node"], devices["scale"] * peaks[devices["column"]])
    flexible_kw = sum(device.size_kw for device in layout.devices)
    _fit_prices(model, system, dataset, peaks, flexible_kw or sizes_kw.sum() or 1.0)

    per_kw = 1 / np.where(sizes_kw.any(axis=0), sizes_kw.max(axis=0), 1.0)
    nodes = np.append(loads["node"], plants["node"])
    terms = np.zeros(len(nodes), TERM)
    terms["column"] = np.append(loads["column"], plants["column"])
    terms["weight"] = np.append(loads["scale"], -plants["scale"]) * per_kw[nodes]
    seen, n_terms = np.unique(nodes, return_counts=True)
    observed = np.zeros(len(seen), OBSERVED)
    observed["node"], observed["per_kw"] = seen, per_kw[seen]
    observed["first_term"], observed["last_term"] = n_terms.cumsum() - n_terms, n_terms.cumsum()
    return model._replace(observed=observed, terms=terms[np.argsort(nodes, kind="stable")])


def _fit_prices(
    model: Model, system: System, dataset: Dataset, peaks: Floats, size_kw: float
) -> None:
    costs = model.devices.generators["full_load_cost"]
    if not costs.any():
        loads = model.devices.loads[model.devices.loads["max_curtail_share"] > 0]
        most_kw = loads["max_curtail_share"] * loads["scale"] * peaks[loads["column"]]
        costs = loads["curtail_cost"] + loads["curtail_cost_quadratic"] * most_kw / 3
    fallback_price = costs.mean() if costs.any() else system.unserved_cost / 20
    centre, spread = fallback_price, 0.0
    if system.grid:
        prices = dataset.typical[..., BUY] + system.grid.import_fee
        low, centre, high = np.quantile(prices, [0.1, 0.5, 0.9])
        spread = (high - low) / 2
    spread = max(spread, abs(centre) / 2) or fallback_price
    scales = model.scales[0]
    scales["price_centre"], scales["price_spread"] = centre, spread
    scales["fallback_price"] = fallback_price
    # So that a step's reward is near 1 when all that is flexible answers an unusual price.
    scales["cost_per_step"] = spread * size_kw * STEP_HOURS
