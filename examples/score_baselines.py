"""Score the baselines on a scenario: `python score_baselines.py [SCENARIO [SPLIT [DAYS]]]`."""

import sys

import microgym

scenario, split, n_days = [*sys.argv[1:], *["community", "test", None][len(sys.argv) - 1 :]]
policies = ["idle", "random", "rule", "mpc", "oracle"]
policies += ["hierarchical-mpc", "robust-admm", "robust-central", "mean-variance", "uncoordinated"]
policies += ["three-stage", "bilayer-reserve", "fixed-reserve"]
scores = microgym.evaluate(scenario, policies, n_days and int(n_days), split=split)
columns = ["policy", "score", "cost", "above_bound", "unserved_kwh", "fallbacks", "seconds"]
print(scores[columns].to_string(index=False, float_format="{:.3f}".format))
print(f"bound {scores['bound'][0]:.3f} a day, over {scores['days'][0]} days")
