"""The keys of a made-up series."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from microgym.data.system.fields import Count, Positive, Table, key

# By kind: the role that it can have, and the keys that it needs and may have.
_LOAD = "load", {"mean"}, {"count"}
_KINDS: dict[str, tuple[str, set[str], set[str]]] = {
    **dict.fromkeys(("homes", "village", "workplace"), _LOAD),
    "sun": ("renewable", {"latitude"}, set()),
    "wind": ("renewable", set(), set()),
    "price": ("price", {"mean"}, set()),
    "heating": ("load", {"mean", "latitude"}, {"count"}),
    "cop": ("cop", {"latitude"}, set()),
}


class Synthetic(Table):
    """A made-up year. Sun and wind are shares of a plant's `rated_kw`."""

    kind: Literal["homes", "village", "workplace", "sun", "wind", "price", "heating", "cop"] = key(
        'The load of "homes", a "village" or a "workplace"; "sun", "wind", an hourly "price"; '
        '"heating" with hot water, or the "cop" of an air-source pump in the same weather'
    )
    seed: Annotated[int, Field(strict=True, ge=0)] = key("Random seed, which also picks its traits")
    mean: Positive | None = key("Of a load or a price", "kW or per kWh", default=None)
    count: Count | None = key("A load's consumers; more are smoother. By default 1", default=None)
    latitude: Annotated[float, Field(strict=True, ge=-65, le=65)] | None = key(
        "For the sun, heating and a COP; north is positive", "°", default=None
    )

    @property
    def role(self) -> str:
        """What it can stand for."""
        return _KINDS[self.kind][0]

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        _, needed, optional = _KINDS[self.kind]
        given = {name for name, value in self if value is not None} - {"kind", "seed"}
        if missing := needed - given:
            raise ValueError(f'with kind = "{self.kind}", give {missing.pop()} too')
        if idle := sorted(given - needed - optional):
            raise ValueError(f'remove {", ".join(idle)}: kind = "{self.kind}" does not use that')
        return self
