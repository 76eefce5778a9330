"""The Gymnasium environment."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from microgym.data.arrays import Flags, Floats32, bind
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.dataset import load_dataset
from microgym.data.errors import InputError, check_choice, is_whole
from microgym.data.layout import Layout
from microgym.data.noise import stream_key
from microgym.data.outlook import Outlook
from microgym.data.scenario_file import ScenarioLike, load_scenario
from microgym.data.uncertainty import Uncertainty
from microgym.envs import kernel
from microgym.envs.actions import ActionCoder
from microgym.envs.days import EpisodeDays
from microgym.envs.episode import Episode, summarise
from microgym.envs.model import build_model
from microgym.envs.observation import LIMIT, fill_forecast, observation_names, observe
from microgym.envs.plan import BalancingRules, Plan
from microgym.envs.recorder import Recorder
from microgym.envs.submission import put_in_force
from microgym.envs.tables import GRID_PORT, new_state
from microgym.envs.view import Calls, DeviceStates, Profiles, View


class MicrogridEnv(gymnasium.Env[Floats32, Any]):
    """Microgrids in 5-minute steps. `gymnasium.make("microgym/...")` builds one."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 12}  # noqa: RUF012 - Gymnasium's own

    def __init__(
        self,
        scenario: ScenarioLike | None = None,
        *,
        split: str = "train",
        episode_days: int = 1,
        uncertainty: str = "data",
        error_scale: float = 1.0,
        reward: str = "shaped",
        render_mode: str | None = None,
    ) -> None:
        if scenario is None:
            raise InputError("microgym/Custom-v0 needs scenario=, a path to a file or a Scenario")
        check_choice("reward", reward, ("shaped", "cost"))
        if render_mode is not None:
            check_choice("render_mode", render_mode, self.metadata["render_modes"])
        self.scenario = load_scenario(scenario)
        self.split, self.render_mode = split, render_mode
        self._shaped = reward == "shaped"
        self._system = self.scenario.system()
        self._layout = Layout.of(self._system)
        self._coder = ActionCoder(self._system, self._layout)
        if not self._coder.names:
            raise InputError(f"{self.scenario.name} has nothing to control; add a device or a grid")
        self._rules = BalancingRules(self._system, self._layout)
        dataset = load_dataset(self.scenario)
        self._times = dataset.steps
        self._days = EpisodeDays(dataset, split, episode_days)
        units = [*self._layout.generators, self._system.grid]
        self._uncertainty = Uncertainty(dataset, units, uncertainty, error_scale)
        self._model = build_model(
            self._system, self._layout, self._coder, dataset, self._uncertainty
        )

        self.dates = list(self._days.dates)
        self.splits_share_days = dataset.shares_days
        self.action_names = list(self._coder.names)
        self.observation_names = list(observation_names(self._layout, self._model))
        self.action_space = Box(-1.0, 1.0, (len(self.action_names),), np.float32)
        self.observation_space = Box(-LIMIT, LIMIT, (len(self.observation_names),), np.float32)
        self._allocate()

    def _allocate(self) -> None:
        """Make everything that changes in an episode."""
        n_steps = self._days.n_steps
        self._state = new_state(self._model, self._rules.default, n_steps // STEPS_PER_HOUR)
        self._trace = self._uncertainty.new_trace(n_steps)
        self._action = np.zeros(len(self.action_names))
        self._observation = np.zeros(len(self.observation_names), np.float32)
        self._steps_left = 0
        self._day, self._seed, self._start = "", 0, 0
        self._recorder: Recorder | None = None
        self._policy_rng: np.random.Generator | None = None
        self._bind()

    def _bind(self) -> None:
        tables = (self._model, self._state, self._trace)
        self._run_reset = bind(kernel.reset, *tables, self._observation)
        self._run_step = bind(kernel.step, *tables, self._action, self._observation)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_run_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Start on a random day of the split, or on `options["day"]`, any day of the data."""
        chosen = self._days.from_options(options) if options else None
        seed = int(seed) if seed is not None and is_whole(seed) else seed
        super().reset(seed=seed)
        drawn_day, drawn_seed = self.np_random.integers(2**62, size=2).tolist()
        dates = self._days.dates
        self._day, self._start = chosen or self._days.start(dates[drawn_day % len(dates)])
        self._seed = drawn_seed if seed is None else seed
        self._uncertainty.draw(
            self._start, stream_key("episode", self._day, self._seed), self._trace
        )
        self._state.rule[:] = self._rules.default
        self._run_reset()
        self._steps_left = self._days.n_steps
        self._recorder = self._policy_rng = None
        if self.render_mode is not None:
            self._record()
        return self._observation.copy(), {"day": self._day}

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        if not self._steps_left:
            raise self._not_running()
        if (
            type(action) is not np.ndarray
            or action.dtype.kind != "f"
            or action.shape != self._action.shape
        ):
            action = self._as_action(action)
        self._action[:] = action
        cost, shaped = self._run_step()
        if cost != cost:
            wrong = np.array(self.action_names)[~np.isfinite(self._action)]
            raise InputError(
                f"the action is NaN or infinite at {', '.join(wrong)}; no step was run"
            )
        self._steps_left -= 1
        if self._recorder is not None:
            self._recorder.record()
        reward = shaped if self._shaped else -cost
        return self._observation.copy(), reward, not self._steps_left, False, {"cost": cost}

    def encode(self, values: Mapping[str, float]) -> Floats32:
        """The action for physical set-points by name. Entries left out mean no control.

        `.power` is in kW, supply positive. `.curtail` and `.spill` are shares of the load and of
        the available power. `.on` is true or false; a generator given power runs by default.
        """
        return self._coder.encode(values)

    def submit(self, plan: Plan) -> None:
        """Put a plan in force for the rest of this episode. A faulty plan changes nothing."""
        if not self._steps_left:
            raise self._not_running()
        put_in_force(plan, self._system, self._layout, self._rules, self._state)
        observe(self._model, self._state, self._trace, self._observation)

    def view(self) -> View:
        """What a policy may know now."""
        if not self._steps_left:
            raise self._not_running()
        model, state, trace, step = self._model, self._state, self._trace, self._step
        n_ahead = min(STEPS_PER_DAY - step % STEPS_PER_HOUR, self._steps_left)
        forecast = np.empty((n_ahead, len(model.forecasts)))
        fill_forecast(model, state, trace, forecast)
        if self._policy_rng is None:
            self._policy_rng = np.random.default_rng(
                int(stream_key("policy", self._day, self._seed))
            )
        power_kw, first = state.ports["power_kw"], max(step - STEPS_PER_DAY, 0)
        today = slice(24 * (step // STEPS_PER_DAY), 24 * (step // STEPS_PER_DAY + 1))
        hour_mark = step - step % STEPS_PER_HOUR
        return View(
            system=self._system,
            layout=self._layout,
            step=step,
            n_steps=self._days.n_steps,
            devices=DeviceStates(
                stored_kwh=state.stored_kwh.copy(),
                battery_kw=power_kw[model.batteries["port"]],
                generator_kw=power_kw[model.generators["port"]],
                generator_on=state.units["on"].copy(),
                locked_steps=state.units["locked_steps"].copy(),
                generator_available=state.units["available"].copy(),
                grid_kw=float(power_kw[GRID_PORT]),
                grid_available=bool(state.clock["grid_available"][0]),
                export_kw=state.trades["export_kw"][:-1].copy(),
                voltage_pu=state.buses["voltage_pu"].copy(),
            ),
            past=Profiles.of(model, trace.actual[first:step]),
            forecast=Profiles.of(model, forecast),
            day_ahead=Profiles.of(model, trace.day_ahead[step : step + n_ahead]),
            nomination_kw=state.nomination_kw[today].copy(),
            calls=Calls(
                state.reserved_kw[:, today].copy(),
                state.day_call_kw[:, today].copy(),
                state.hour_call_kw[:, hour_mark : hour_mark + STEPS_PER_HOUR].copy(),
            ),
            observation=self._observation.copy(),
            action_names=self._coder.names,
            encode=self._coder.encode,
            rng=self._policy_rng,
            _model=model,
            _outlook=Outlook(
                self._uncertainty.error_model(),
                trace.actual[first:step].copy(),
                trace.smoothed[first : step + n_ahead].copy(),
                forecast,
            ),
        )

    def render(self) -> NDArray[np.uint8] | None:
        """The episode so far as an image, if made with `render_mode="rgb_array"`."""
        if self.render_mode is None:
            return None
        if self._recorder is None:
            raise self._not_running()
        from microgym.envs.plots import plot_episode, to_pixels

        return to_pixels(plot_episode(self._episode(""), self._days.n_steps))

    # The rest is for microgym's own modules.

    @property
    def _step(self) -> int:
        return self._days.n_steps - self._steps_left

    def _episode_key(self, day: str | None, seed: int | None) -> tuple[str | None, int]:
        """The day and seed that a caller means. With neither, those of the last reset."""
        if seed is not None and not (is_whole(seed) and seed >= 0):
            raise InputError(f"seed must be a whole number from 0 up, not {seed!r}")
        if day is None and seed is None and self._day:
            return self._day, self._seed
        return day, int(seed or 0)

    def _twin(self) -> Self:
        """The same environment with an episode of its own."""
        twin = copy.copy(self)
        twin._np_random = None
        twin._allocate()
        return twin

    def _future(self) -> Profiles:
        """The whole episode's actuals. Only the lower bound and the oracle may look."""
        return Profiles.of(self._model, self._trace.actual)

    def _in_service(self) -> Flags:
        """(steps, generators and then the grid) for the whole episode. Likewise."""
        return self._trace.in_service.copy()

    def _record(self) -> None:
        """Keep the steps of the episode that was just reset."""
        self._recorder = Recorder(
            self._system,
            self._layout,
            self._state,
            self._days.n_steps,
            self._action,
            self._model.generators["slot"],
        )

    def _episode(self, policy: str) -> Episode:
        assert self._recorder is not None
        day_ahead, times = (
            Profiles.of(self._model, self._trace.day_ahead),
            self._times[self._start :],
        )
        steps = self._recorder.steps(self._future(), day_ahead, self._in_service(), times)
        return summarise(policy, self._day, self._seed, steps, self._system, self._layout)

    def _not_running(self) -> ResetNeeded:
        cause = "the episode has ended" if self._day else "no episode has started"
        return ResetNeeded(f"{cause}; call reset() first")

    def _as_action(self, action: object) -> NDArray[Any]:
        try:
            values = np.asarray(action)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind not in "fiub" or values.shape != self._action.shape:
            given = f"shape {values.shape}" if values.dtype.kind in "fiub" else f"{action!r:.60}"
            raise InputError(
                f"an action is an array of numbers with shape {self._action.shape}, not {given}; "
                "see action_names, or build one with encode()"
            )
        return values


def unwrap(env: gymnasium.Env[Any, Any]) -> MicrogridEnv:
    base = getattr(env, "unwrapped", None)
    if not isinstance(base, MicrogridEnv):
        raise InputError(
            f"expected one environment from gymnasium.make('microgym/...'), not {env!r:.60}"
        )
    return base
