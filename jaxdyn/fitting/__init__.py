"""Fitting models to data."""

from ._calibrate import Calibration, calibrate
from ._compare import compare_fits
from ._estimate.derived import Derived
from ._estimate.profile import Profile
from ._estimate.result import Fit
from ._fit import fit
from ._likelihood.likelihood import log_likelihood
from ._sensitivity import Sensitivity, sensitivity

__all__ = [
    "Calibration",
    "Derived",
    "Fit",
    "Profile",
    "Sensitivity",
    "calibrate",
    "compare_fits",
    "fit",
    "log_likelihood",
    "sensitivity",
]
