"""Score baselines: `python score_baselines.py [SCENARIO [SPLIT [DAYS [POLICY ...]]]]`."""

import sys

import microgym

given, chosen = sys.argv[1:4], sys.argv[4:]
scenario, split, n_days = [*given, *["community", "test", None][len(given) :]]
policies = ["idle", "random", "rule", "mpc", "oracle"]
policies += ["hierarchical-mpc", "robust-admm", "robust-central", "mean-variance", "uncoordinated"]
policies += ["three-stage", "bilayer-reserve", "fixed-reserve", "stochastic-mpc", "mpc-no-plan"]
policies = chosen or policies
scores = microgym.evaluate(scenario, policies, n_days and int(n_days), split=split)
columns = ["policy", "score", "cost", "above_bound", "unserved_kwh", "fallbacks", "seconds"]
print(scores[columns].to_string(index=False, float_format="{:.3f}".format))
print(f"bound {scores['bound'][0]:.3f} a day, over {scores['days'][0]} days")
