"""Adapters for Stable-Baselines3. No other package imports it, or uses its internals."""
