"""The call of `diffrax.diffeqsolve`, and the solvers and controller that it drives. No biology."""
