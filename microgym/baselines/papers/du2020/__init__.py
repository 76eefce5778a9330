"""Du et al. 2020: hierarchical MPC of microgrids, an operator and load aggregators."""
