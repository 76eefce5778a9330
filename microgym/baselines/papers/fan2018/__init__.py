"""Fan et al. 2018: day-ahead, hour-ahead and real-time stages with demand response."""
