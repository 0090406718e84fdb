"""Speed against SciPy, Numba and py-pde baselines."""
