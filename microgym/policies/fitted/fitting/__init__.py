"""Fitting the networks of `fitted-value` on its own episodes."""
