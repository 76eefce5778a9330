"""Scenarios, their time series and their forecasts."""
