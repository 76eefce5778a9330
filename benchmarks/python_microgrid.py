"""python-microgrid's first benchmark microgrid: a battery, a grid, a load and a PV plant.

It needs `numpy<2`, so it runs in an environment of its own and imports nothing from microgym.
"""

import time
import warnings

N_STEPS, N_DECISIONS = 1000, 48


def timing(microgrid) -> list[float]:
    """The seconds of each of its steps from now on."""
    seconds, step = [], microgrid.step

    def timed(*arguments, **keywords):
        started_s = time.perf_counter()
        outcome = step(*arguments, **keywords)
        seconds.append(time.perf_counter() - started_s)
        return outcome

    microgrid.step = timed
    return seconds


def main() -> None:
    warnings.simplefilter("ignore")
    from pymgrid import Microgrid
    from pymgrid.algos import ModelPredictiveControl
    from pymgrid.envs import DiscreteMicrogridEnv

    env = DiscreteMicrogridEnv.from_scenario(microgrid_number=0)
    actions = [env.action_space.sample() for _ in range(N_STEPS)]
    env.reset()
    started_s = time.perf_counter()
    for action in actions:
        env.step(action)
    print(f"- It makes {N_STEPS / (time.perf_counter() - started_s):,.0f} steps a second.")
    for n_steps in (24, 288):
        microgrid = Microgrid.from_scenario(microgrid_number=0)
        for module in microgrid.modules.iterlist():
            if hasattr(module, "set_forecaster"):
                module.set_forecaster("oracle", forecast_horizon=n_steps - 1)
        microgrid.reset()  # so that the first forecast has that length
        controller = ModelPredictiveControl(microgrid, solver="HIGHS")
        controller.run(max_steps=1)
        # Its simulator's steps are taken off, as microgym's are in its own decision times.
        stepped_s = timing(controller.microgrid)
        started_s = time.perf_counter()
        controller.run(max_steps=N_DECISIONS)
        assert len(stepped_s) == N_DECISIONS
        spent_ms = 1e3 * (time.perf_counter() - started_s - sum(stepped_s)) / N_DECISIONS
        print(f"- A decision of its MPC over {n_steps} steps takes {spent_ms:.1f} ms with HiGHS.")
