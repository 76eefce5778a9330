"""Charging below a charger's least power, by switching it on and off."""

from microgym.envs.dispatch.schedule.bids import duty_kw
from microgym.envs.view import View


class DutyCycle:
    """Rounds each step's set-points, and carries what that withholds to the next."""

    def __init__(self) -> None:
        self._owed_kw = 0.0

    def round(self, view: View, setpoints: dict[str, float]) -> dict[str, float]:
        """Call once in every step."""
        cars, rounded = view.devices, {}
        for index, charger in enumerate(view.layout.chargers):
            if charger.min_kw:
                name, car = f"{charger.name}.power", (cars.need_kwh, cars.steps_to_departure)
                rounded[name] = duty_kw(
                    charger, car[0][index], car[1][index], setpoints[name], self._owed_kw
                )
                self._owed_kw = max(self._owed_kw + rounded[name] - setpoints[name], 0.0)
        return setpoints | rounded
