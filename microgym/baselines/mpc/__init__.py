"""Deterministic and stochastic model predictive control, and the parts that the papers reuse."""
