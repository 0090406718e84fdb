"""Fitting models to data."""

from ._calibrate import Calibration, calibrate
from ._fit import fit
from ._likelihood import log_likelihood
from ._profile import Profile
from ._result import Fit
from ._sensitivity import Sensitivity, sensitivity
from ._series import read_series

__all__ = [
    "Calibration",
    "Fit",
    "Profile",
    "Sensitivity",
    "calibrate",
    "fit",
    "log_likelihood",
    "read_series",
    "sensitivity",
]
