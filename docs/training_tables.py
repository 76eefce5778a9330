"""The docs' table of what the shipped weights cost to train, from their own records."""

from pathlib import Path

import pandas as pd
from result_tables import markdown

import microgym
from microgym.data.shipped import SHIPPED
from microgym.policies.weights import Weights

TRAINED = Path(microgym.__file__).parent / "policies" / "trained"


def _draws_prices(scenario: str) -> bool:
    return any(
        each.market_seed is not None for each in microgym.load_scenario(scenario).series.values()
    )


def _costs(_: str) -> str:
    runs = pd.DataFrame(
        {"policy": path.stem.rpartition("-")[0], **Weights.load(path).record}
        for path in sorted(TRAINED.glob("*/*.safetensors"))
    )
    means = runs.groupby(["scenario", "policy"])[["steps", "cpu_seconds"]].mean()
    cells = means.apply(lambda e: f"{e.steps / 1e6:.2g} / {e.cpu_seconds / 60:.1f}", axis=1)
    table = cells.unstack(fill_value="").loc[list(SHIPPED)]
    table = table[sorted(table, key=lambda name: ((table[name] == "").sum(), name))]
    rows = [[f"`{name}`", *own, "yes" * _draws_prices(name)] for name, own in table.iterrows()]
    return markdown(["Scenario", *(f"`{name}`" for name in table), "Generated prices"], rows)


MAKERS = {"training": _costs}
