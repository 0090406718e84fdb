"""Numerical building blocks. No biology."""

from ._status import SolverError, Status

__all__ = ["SolverError", "Status"]
