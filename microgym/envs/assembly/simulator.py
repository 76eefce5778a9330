"""Episodes of one setup, side by side. Every kind of environment drives this."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from numpy.typing import NDArray

from microgym.compiled.blocks import Block
from microgym.compiled.decorators import bind
from microgym.compiled.noise import stream_key
from microgym.data.arrays import Floats
from microgym.data.errors import InputError, check_seed
from microgym.data.system.devices import DEVICE_KINDS
from microgym.data.system.layout import Layout
from microgym.data.system.schema import System, components
from microgym.data.uncertainty.traces import DRAW, Trace
from microgym.envs.assembly.details import step_details
from microgym.envs.assembly.options import NO_OPTIONS, Options, Starts, drawn, read_options, started
from microgym.envs.assembly.setup import Setup
from microgym.envs.assembly.submission import plan_changes
from microgym.envs.assembly.threads import Threads
from microgym.envs.assembly.viewing import Known, make_view
from microgym.envs.kernel import batch
from microgym.envs.kernel.hooks import kinds
from microgym.envs.kernel.tables import LEDGER, ByKind, State, new_state
from microgym.envs.plan import Plan
from microgym.envs.record.episode import Episode, summarise, title_of
from microgym.envs.record.recorder import Recorder
from microgym.envs.view import GridTerms, Profiles, View

_BUFFERS = ("draws", "actions", "observations", "outcomes", "counters")


class Simulator:
    """The state, series and buffers of several episodes, which methods pick by `index`."""

    def __init__(self, setup: Setup, n_episodes: int, n_threads: int = 1) -> None:
        self.setup, n_steps = setup, setup.days.n_steps
        model, types = setup.models[0], [each.state or np.dtype(bool) for each in kinds().values()]
        devices = ByKind._make(map(np.zeros, map(len, model.devices), types))
        state = new_state(model, devices, n_steps, len(setup.coder.names))
        _set_initial(state, setup.system)
        self.states = Block.repeat(state, n_episodes)
        self.traces = setup.uncertainty.new_traces(n_episodes, n_steps)
        self.draws = np.zeros(n_episodes, DRAW)
        self.actions = np.zeros((n_episodes, len(setup.coder.names)))
        self.observations = np.zeros((n_episodes, len(setup.observation_names)), np.float32)
        self.outcomes = np.zeros((3, n_episodes))
        self.counters, self.threads = batch.new_counters(n_threads), Threads(n_threads, n_episodes)
        self._is_alone = n_threads == 1
        self.days, self.seeds = [""] * n_episodes, [0] * n_episodes
        self.n_plans = [0] * n_episodes  # ever submitted
        self.recorders: dict[int, Recorder] = {}
        self.starts: dict[int, Starts] = {}  # where the options of `reset` have set any
        self._films: dict[int, Any] = {}  # of the episodes that were rendered
        self._known: dict[int, Known] = {}  # of the episodes that were viewed
        self._bind()

    def _bind(self) -> None:
        blocks = (self.setup.models, self.states, self.traces)
        buffers = (getattr(self, name) for name in _BUFFERS)
        self.run = bind(batch.run, (*blocks, *buffers), (batch.STEP, 0, 0))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "run"} | {"_films": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Some ways of unpickling give read-only arrays.
        vars(self).update(state, **{name: np.array(state[name]) for name in _BUFFERS})
        self._bind()

    def choose(
        self, index: int, rng: np.random.Generator, seed: int | None, options: Options = NO_OPTIONS
    ) -> None:
        """Make an episode due to `start`. What is not given is drawn."""
        drawn_day, drawn_seed = (raw >> 2 for raw in rng.bit_generator.random_raw(2).tolist())
        days, (day, starts) = self.setup.days, options
        self.days[index], first_step = day or days.start(days.dates[drawn_day % len(days.dates)])
        self.seeds[index] = drawn_seed if seed is None else seed
        key = stream_key("episode", self.days[index], self.seeds[index])
        self.draws[index] = first_step, days.steps_from(self.days[index]), key, True
        self._known.pop(index, None)
        self.recorders.pop(index, None)
        if self.starts.pop(index, None) or starts:
            if starts:
                self.starts[index] = drawn(starts, self._stream("start", index))
            _set_initial(self.states[index], self._system(index))
        if self.setup.keywords.render_mode:
            self.keep_steps(index)

    def follow(self, index: int, other: "Simulator", source: int) -> None:
        """Make an episode due for the job START, on the series of another simulator's."""
        self.days[index], self.seeds[index] = other.days[source], other.seeds[source]
        self.draws[index], self.draws["is_due"][index] = other.draws[source], True
        self.traces.copy_set(source, index, other.traces)
        self._known.pop(index, None)

    def share(self, job: Callable[[int, int], object]) -> None:
        """Call `job(first, last)` in each thread, for ranges that together cover the episodes."""
        if self._is_alone:
            job(0, len(self.days))
            return
        self.counters[batch.CALLED_AWAY] = 1
        try:
            self.threads.run(job)
        finally:
            self.counters[batch.CALLED_AWAY] = 0

    def _stream(self, purpose: str, index: int) -> np.random.Generator:
        return np.random.default_rng(int(stream_key(purpose, self.days[index], self.seeds[index])))

    def _system(self, index: int) -> System:
        """As one episode starts."""
        system = self.setup.system
        return started(system, self.starts[index]) if index in self.starts else system

    def start(self, first: int, last: int) -> None:
        """Start those of these episodes that are due."""
        self.setup.uncertainty.draw(self.traces, self.draws, first, last)
        self.run(batch.START, first, last)

    def twin(self, seed: int, options: dict[str, Any]) -> "Simulator":
        """A simulator of the same setup, at the start of the episode that `reset` would choose."""
        twin = Simulator(self.setup, 1)
        twin.choose(0, seeding.np_random(seed)[0], seed, read_options(self.setup, options))
        twin.start(0, 1)
        return twin

    def episode_key(self, day: str | None, seed: int | None) -> tuple[int, dict[str, Any]]:
        """The seed and options of `reset` that a caller means. With neither, the last reset's."""
        seed = check_seed(seed)
        if day is None and seed is None and self.days[0]:
            return self.seeds[0], {"day": self.days[0], **self.starts.get(0, {})}
        return seed or 0, {"day": day}

    def trace(self, index: int) -> Trace:
        """An episode's series, up to its end."""
        trace, n_steps = self.traces[index], self.draws["n_steps"][index]
        return Trace._make(each[:n_steps] for each in trace)._replace(scratch=trace.scratch)

    def hindsight(self, index: int) -> tuple[Profiles, GridTerms | None]:
        """What no policy may see of an episode: its actuals and the grid's terms, in all steps."""
        trace, model = self.trace(index), self.setup.models[0]
        return Profiles.of(model, trace.actual), GridTerms.of(trace.terms)

    def is_running(self, index: int) -> bool:
        """Whether an episode has started and not ended."""
        clock = self.states[index].clock
        return bool(clock["step"][0] < clock["n_steps"][0])

    def not_running(self, index: int) -> ResetNeeded:
        """The error for using an episode that is not running."""
        cause = "the episode has ended" if self.days[index] else "no episode has started"
        return ResetNeeded(f"{cause}; call reset() first")

    def not_finite(self, index: int, whose: str = "the action") -> InputError:
        """The error for an action that holds NaN or an infinity."""
        wrong = np.array(self.setup.coder.names)[~np.isfinite(self.actions[index])]
        return InputError(f"{whose} is NaN or infinite at {', '.join(wrong)}; no step was run")

    def submit(self, plans: dict[int, Plan]) -> None:
        """Put a plan in force in each of these episodes. If any is faulty, nothing changes."""
        setup, changes = self.setup, []
        for index, plan in plans.items():
            if not self.is_running(index):
                raise self.not_running(index)
            state = self.states[index]
            changes += plan_changes(plan, setup.system, setup.layout, setup.rules, state)
        for part, values in changes:
            part[:] = values
        for index in plans:
            self.n_plans[index] += 1
            self.run(batch.OBSERVE, index, index + 1)

    def view(self, index: int) -> View:
        """What a policy may know of an episode now, also once it has ended."""
        if not self.days[index]:
            raise self.not_running(index)
        setup = self.setup
        if (known := self._known.get(index)) is None:
            system, start = self._system(index), int(self.draws["start"][index])
            layout = Layout.of(system) if index in self.starts else setup.layout
            history = tuple(setup.uncertainty.history.before(start))
            rng = self._stream("policy", index)
            known = self._known[index] = Known(
                system,
                layout,
                start,
                setup.times[start],
                history,
                rng,
                Block.repeat(self.states[index], 1),
            )
        return make_view(setup, self.states, self.traces, index, self.observations[index], known)

    def details(self) -> Floats:
        """(episodes, details) of the last step."""
        return step_details(self.setup.models[0], self.states.stacked, self.actions)

    def keep_accounts(self) -> None:
        """From now on, work out each microgrid's own account and reward."""
        self.states.stacked.clock["keeps_accounts"] = True

    def keep_steps(self, index: int) -> None:
        """Record an episode that has run no step yet. Its owner calls `record` after each."""
        setup, now = self.setup, (self.states[index], self.actions[index])
        self.keep_accounts()
        self.recorders[index] = Recorder(setup.system, setup.layout, setup.models[0], *now)

    def record(self, index: int) -> None:
        """Keep the step that a recorded episode has just run."""
        self.recorders[index].record(self.states[index], self.actions[index])

    def episode(self, index: int, policy: str) -> Episode:
        """A recorded episode so far, under this policy's name."""
        day, seed, steps = self.days[index], self.seeds[index], self._steps(index)
        return summarise(policy, day, seed, steps, self._system(index), self.setup.layout)

    def _steps(self, index: int) -> pd.DataFrame:
        times = self.setup.times[self.draws["start"][index] :]
        return self.recorders[index].steps(self.states[index], self.traces[index], times)

    def render(self, index: int) -> NDArray[np.uint8]:
        """A recorded episode so far, as an image."""
        if index not in self.recorders:
            raise self.not_running(index)
        from microgym.envs.record.film import Film

        film = self._films[index] = self._films.get(index) or Film(self.setup.days.n_steps)
        steps, system = self._steps(index), self._system(index)
        cost = sum(steps[f"cost.{item}"].to_numpy().sum() for item in LEDGER)
        return film.frame(steps, system, title_of(system, "", self.days[index], cost))


def _set_initial(state: State, system: System) -> None:
    """Copy the devices' starting values into the state, where `reset` finds them."""
    for kind in DEVICE_KINDS:
        own = getattr(state.devices, kind.plural)
        for field in own.dtype.names or ():
            if field.startswith("initial_"):
                own[field] = [getattr(device, field) for device in components(system, kind)]
