"""Reading tables, for fitting and for the command line."""

from ._series import read_series

__all__ = ["read_series"]
