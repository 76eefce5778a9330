"""Wang et al. 2018: a mean-variance day-ahead plan, then rolling dispatch."""
