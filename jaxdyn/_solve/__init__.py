"""Linear solves, eigenvalues, roots, arclength continuation and implicit derivatives. No biology."""
