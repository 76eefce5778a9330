"""A scenario's time series: their sources, shared timeline, splits and day-ahead forecasts."""
