"""The cvxpy model of a system: devices, networks, reserves and the dispatch that joins them."""
