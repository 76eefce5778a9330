"""A building's demand for heat, and an air-source pump's COP, from the outdoor temperature."""

import pandas as pd

from microgym.data.errors import InputError, is_number

_COP_BY_LIFT, _LIFTS_K = (6.81, -0.121, 0.00063), (15, 60)  # Staffell et al. (2012)
_PLAUSIBLE_C = (-70, 60)


def heat_series(
    outdoor_c: pd.Series, loss_kw_per_k: float, *, base_c: float = 15.5, supply_c: float = 45.0
) -> pd.DataFrame:
    """Make the `demand` and the `cop` of a `[[microgrid.heat]]` from outdoor temperatures.

    The demand follows the degree-hour method: it is proportional to how far the temperature lies
    below a base. The COP is the fit of Staffell et al. (2012) to air-source heat pumps,
    6.81 - 0.121 L + 0.00063 L², where the lift L is held to the fit's range of 15 to 60 K.

    Args:
        outdoor_c: The temperatures in °C, by time, as `read_series` gives them.
        loss_kw_per_k: The building's heat loss for each kelvin. A house has 0.1 to 0.3.
        base_c: The outdoor temperature above which it needs no heating.
        supply_c: The temperature to which the pump heats the store.

    Returns:
        A table on the same index, with the columns "demand [kW]" and "cop". A scenario's series
        can take it as their `file`, or a CSV file that is saved from it.

    Raises:
        InputError: If the temperatures are not a Series in °C, or the loss is not positive.

    Example:
        >>> import pandas as pd
        >>> table = microgym.heat_series(pd.Series([5.5, 20.0]), 0.2)
        >>> table.round(2).to_dict("list")
        {'demand [kW]': [2.0, 0.0], 'cop': [3.01, 4.18]}
    """
    if not (isinstance(outdoor_c, pd.Series) and pd.api.types.is_numeric_dtype(outdoor_c)):
        raise InputError("outdoor_c is a pandas Series of numbers, as read_series gives one")
    if not outdoor_c.dropna().between(*_PLAUSIBLE_C).all():
        raise InputError(
            f"outdoor_c runs from {outdoor_c.min():g} to {outdoor_c.max():g}; give it in °C, with "
            "NaN where there is no data"
        )
    if not (all(map(is_number, (loss_kw_per_k, base_c, supply_c))) and loss_kw_per_k > 0):
        raise InputError("base_c and supply_c are numbers, and loss_kw_per_k is one above zero")
    lift_k = (supply_c - outdoor_c).clip(*_LIFTS_K)
    cop = sum(factor * lift_k**power for power, factor in enumerate(_COP_BY_LIFT))
    return pd.DataFrame({"demand [kW]": loss_kw_per_k * (base_c - outdoor_c).clip(0), "cop": cop})
