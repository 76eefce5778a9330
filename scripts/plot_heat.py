"""Draw the worked example of docs/heat.md."""

import re
import tomllib
from pathlib import Path

import gymnasium

import microgym
from microgym.envs.record.plots import to_png

PAGE = Path(__file__).parents[1] / "docs" / "heat.md"


def main() -> None:
    """Run the page's scenario on the page's day."""
    text = PAGE.read_text("utf-8")
    keys = tomllib.loads(re.findall(r"(?s)```toml\n(.*?)```", text)[0])
    env = gymnasium.make("microgym/Custom-v0", scenario=keys)
    episode = microgym.rollout(env, "mpc", day=re.findall(r'day="(.*?)"', text)[0])
    PAGE.with_suffix(".png").write_bytes(to_png(episode.plot()))


if __name__ == "__main__":
    main()
