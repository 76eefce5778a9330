"""The frames of `render`."""

import copy

import numpy as np
import pytest
from helpers import make


@pytest.mark.parametrize("name", ["community", "reserve"])
def test_a_frame_does_not_depend_on_the_frames_before_it(name):
    env = make(name, render_mode="rgb_array")
    actions, frames = np.random.default_rng(0).uniform(-1, 1, (60, *env.action_space.shape)), []
    for seed in (0, 1):
        env.reset(seed=seed)
        frames.append(env.render())
        for step, action in enumerate(actions):
            env.step(action)
            frames += [env.render()] if step > 56 else []
    assert (copy.deepcopy(env).render() == frames[-1]).all()  # a copy starts a new figure
    assert len({frame.shape for frame in frames}) == 1
    assert len({frame.tobytes() for frame in frames}) == len(frames)
