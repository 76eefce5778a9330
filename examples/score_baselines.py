"""Score the baselines on every test day of a scenario: `python score_baselines.py [SCENARIO]`."""

import sys

import microgym

scenario = sys.argv[1] if len(sys.argv) > 1 else "community"
scores = microgym.evaluate(scenario, ["idle", "random", "rule", "mpc", "oracle"])
columns = ["policy", "score", "cost", "above_bound", "unserved_kwh", "fallbacks", "seconds"]
print(scores[columns].to_string(index=False, float_format="{:.3f}".format))
print(f"bound {scores['bound'][0]:.3f} a day, over {scores['days'][0]} days")
