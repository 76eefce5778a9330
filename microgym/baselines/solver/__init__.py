"""Compile a model once and solve it often. All use of cvxpy's and solvers' internals is here."""
