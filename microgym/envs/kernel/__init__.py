"""One step of the simulator, compiled: set-points, balancing, power flow and costs."""
