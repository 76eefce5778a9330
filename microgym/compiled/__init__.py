"""Tools for compiled code. No other package imports numba or llvmlite."""
