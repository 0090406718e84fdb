"""Every status. Sweeps store the codes, so a released one keeps its number and its name.

A sentence names the cause and the cure, on one line.
"""

CODES: dict[int, tuple[str, str]] = {}


def _define(code: int, name: str, sentence: str) -> int:
    if any(known == code or known_name == name for known, (known_name, _) in CODES.items()):
        raise ValueError(f"Status {code} ({name}) clashes with another.")
    CODES[code] = (name, sentence)
    return code


# General

OK = _define(0, "ok", "The solve succeeded.")
INVALID_PARAMETERS = _define(
    1, "invalid_parameters", "A parameter is NaN or outside its range; build the model with plain values to see which."
)
INVALID_INPUT = _define(
    2, "invalid_input", "A state, trait or time is NaN or outside its range; call with plain values to see which."
)
NOT_CONVERGED = _define(3, "not_converged", "The root search did not converge; start closer to the solution.")
NON_FINITE = _define(
    4,
    "non_finite",
    "The model returned NaN or infinity; look for 0/0, a root or log of a negative number, or a density below 0.",
)
UNSETTLED = _define(
    5,
    "unsettled",
    "The dynamics settle on neither an equilibrium nor a cycle: they may be chaotic, quasi-periodic, unbounded or "
    "very slow. Look at them with jd.simulate; for invasion fitness there, use jd.invasion_exponent.",
)
NO_CYCLE = _define(6, "no_cycle", "The trajectory settles on an equilibrium, not a cycle; use jd.equilibrium.")
SHORTER_CYCLE = _define(
    7, "shorter_cycle", "The cycle found is a shorter one, repeated; give its period, or start nearer the longer one."
)
NEGATIVE_ROOT = _define(
    8,
    "negative_root",
    "The only equilibrium found has a negative entry, which this system cannot reach; it may grow without bound, so "
    "look with jd.simulate. A guess with a negative entry allows such an equilibrium.",
)

# Integration

STEP_BUDGET = _define(
    10,
    "step_budget",
    "The integration ran out of steps, and stiffness is not the likely cause; raise max_steps, or smooth a rate that "
    "jumps with the state in over 64 places.",
)
STIFF = _define(
    11, "stiff", 'The integration ran out of steps, and stiffness is the likely cause; use solver="implicit".'
)
BLOW_UP = _define(
    12, "blow_up", "The solution blew up, and stiffness is not the cause; look for growth that nothing limits."
)
STEP_UNDERFLOW = _define(
    13,
    "step_underflow",
    "The steps shrank to nothing, and stiffness is not the likely cause; look for a rate that is singular or jumps.",
)
NOT_BANDED = _define(
    14,
    "not_banded",
    'The model couples cells that are not neighbours, so the banded method cannot run; use solver="auto".',
)
DENSITY_UNDERFLOW = _define(
    15,
    "density_underflow",
    "A density fell below the smallest float, and would have recovered; make its logarithm the state.",
)
STEP_TOO_LONG = _define(
    16, "step_too_long", "A fixed step took a density below zero, which the equations cannot do; shorten dt."
)
CONTROLLER_FAILED = _define(
    17,
    "controller_failed",
    "The stepsize_controller gave up, as when it needs a step below its dtmin; lower dtmin, or loosen its tolerances.",
)
BIFURCATION_UNRESOLVED = _define(
    19,
    "bifurcation_unresolved",
    "The branch changes, but rounding or another branch close by hides the place; narrow the span around it.",
)

# Equilibria and continuation

BRANCH_TOO_LONG = _define(20, "branch_too_long", "The branch used up its steps; raise max_steps or narrow the span.")
BRANCH_STALLED = _define(
    21,
    "branch_stalled",
    "No step along the branch converges; look there for a jump or a corner in the model, or a density near 0.",
)
BRANCH_UNDEFINED = _define(
    22, "branch_undefined", "The model is NaN or infinite further on, as where a density reaches 0; narrow the span."
)
BRANCH_UNBOUNDED = _define(23, "branch_unbounded", "The state grows without bound along the branch; narrow the span.")
NOT_ISOLATED = _define(
    24,
    "not_isolated",
    "The equilibria are not isolated, as when a quantity is conserved; give the totals, or remove a state.",
)
TOO_MANY_BIFURCATIONS = _define(
    25, "too_many_bifurcations", "Some bifurcations of the branch are left out; raise max_bifurcations."
)
NO_CROSSING_BRANCH = _define(
    26,
    "no_crossing_branch",
    "No branch was found from this bifurcation; give the model that it came from, or start from a nearby state.",
)
TOO_MANY_EQUILIBRIA = _define(
    27, "too_many_equilibria", "The box holds more equilibria than were kept; raise max_equilibria or shrink the box."
)
NOT_DIFFERENTIABLE = _define(
    28,
    "not_differentiable",
    "The Jacobian at the equilibrium is not finite, so its stability is unknown; look for a root or a power of 0.",
)
TOTAL_LEAKS = _define(
    29, "total_leaks", "A total that is conserved near the start is not so further on; start again from a state there."
)

# Evolution

EXTINCT = _define(
    30, "extinct", "The resident dies out, so there is no selection on it; change its trait or the parameters."
)
UNSTABLE_RESIDENT = _define(
    31,
    "unstable_resident",
    "The resident's equilibrium is not stable, so the resident probably cycles; pass cycles=True to follow it.",
)
NO_EQUILIBRIUM = _define(
    32,
    "no_equilibrium",
    "No resident equilibrium was found; pass cycles=True to follow the dynamics, or give initial() a better guess.",
)
NON_FINITE_FITNESS = _define(
    33,
    "non_finite_fitness",
    "The invasion fitness is NaN; look in growth for 0/0, a negative multiplier, or a negative rate between classes.",
)
NON_FINITE_GRADIENT = _define(
    34,
    "non_finite_gradient",
    "The selection gradient is not finite; the model may have a power, root or ratio with no derivative at this "
    "trait, or classes that are not connected.",
)
NON_FINITE_CURVATURE = _define(
    35,
    "non_finite_curvature",
    "The curvature of fitness at a singular point is not finite; growth has no second derivative in the trait there.",
)
NON_FINITE_SLOPE = _define(
    36,
    "non_finite_slope",
    "The slope of the selection gradient at a singular point is not finite; the resident does not vary smoothly there.",
)
TOO_MANY_POINTS = _define(
    37, "too_many_points", "There are more singular points or neutral stretches than max_points; raise it."
)
RUN_FAILED = _define(
    38, "run_failed", "A block of the run gave NaN or ran out of steps; use more blocks, and look with jd.simulate."
)
MORPH_EXCLUDED = _define(
    39, "morph_excluded", "These morphs do not all coexist; jd.resident shows which dies out, so leave that one out."
)
IDENTICAL_MORPHS = _define(
    40, "identical_morphs", "Two morphs have the same trait, so nothing fixes their shares; leave one of them out."
)
NO_COEXISTENCE = _define(
    41,
    "no_coexistence",
    "The morphs do not coexist: one dies out. Leave it out or, if their coexistence is unprotected, give start.",
)
NO_SINGULAR_POINT = _define(
    42, "no_singular_point", "No singular point was found from this guess; see where selection leads with jd.evolve."
)
SELECTED_AWAY = _define(
    43,
    "selected_away",
    "No singular point was found from this guess, and selection leads to where a morph or the resident's attractor is "
    "lost; try another guess or fewer morphs, or follow it with jd.evolve.",
)
TRAIT_STEP_BUDGET = _define(
    44,
    "trait_step_budget",
    "The canonical equation ran out of steps; raise max_steps, or look for a selection gradient that jumps.",
)
ENDLESS_BRANCHING = _define(
    45, "endless_branching", "Morphs arose more than 1000 times; shorten ts, or look at why they keep dying out."
)
TOO_MANY_DIMORPHISMS = _define(
    46, "too_many_dimorphisms", "The two morphs have more than 8 equilibria; they may be all but neutral."
)
NOT_SINGULAR = _define(
    47,
    "not_singular",
    "The search ended where selection does not vanish; look at it with jd.plot.selection_gradient or jd.evolve.",
)
NEUTRAL_RESIDENT = _define(
    48,
    "neutral_resident",
    "The resident's equilibrium neither attracts nor repels, to within rounding, as on a line of equilibria; pass "
    "cycles=True to follow the dynamics. In 32-bit mode, set JAX_ENABLE_X64=1.",
)
KIND_UNDECIDED = _define(
    49,
    "kind_undecided",
    "The result depends on the kind of a singular point whose slope or curvature is 0 to within rounding; look at it "
    "with jd.pip. In 32-bit mode, set JAX_ENABLE_X64=1.",
)
GUILD_EXTINCT = _define(
    55,
    "guild_extinct",
    "A guild dies out, so there is no selection on it. jd.resident shows which; change the traits or the parameters.",
)
CHAOTIC = _define(
    56, "chaotic", "The resident is chaotic as well as random; pass cycles=True to search among such residents."
)
STALE_RESIDENT = _define(
    59,
    "stale_resident",
    "The resident was found with other parameters or equations; pass its traits, or its .community to start from.",
)

# Space

NEGATIVE_COEFFICIENT = _define(
    60, "negative_coefficient", "A diffusion coefficient is negative; it must be 0 or more in every cell."
)
NO_STEADY_FIELD = _define(
    61,
    "no_steady_field",
    "No equilibrium that the system could reach was found on this grid; start from the end of a run of jd.simulate.",
)
UNCERTAIN_EIGENVALUE = _define(
    62,
    "uncertain_eigenvalue",
    "The leading eigenvalue could not be pinned down, as where a flow far outweighs diffusion; the state is right, so "
    "test its stability with jd.simulate.",
)
RIPPLED = _define(
    69,
    "rippled",
    'A centred flow took a density below zero, and this method cannot change the scheme; give scheme="upwind", or use '
    "more cells.",
)

# Lattices

INVALID_STATE = _define(70, "invalid_state", "The state broke one of the model's `state_requirements`; check `step`.")
INVALID_DRAW = _define(
    71, "invalid_draw", "A sampler was given a probability outside 0..1 or a count outside its range; check `step`."
)
TOO_LONG = _define(72, "too_long", "The generation count would pass 2**31 - 1; start a new run from this state.")
NO_CROSSING = _define(
    73, "no_crossing", "The share of runs that fix stays on one side of `probability`; widen the range, or run longer."
)
NOT_MONOTONE = _define(
    74, "not_monotone", "The share of runs that fix both rises and falls; choose a range with one threshold in it."
)

# Sweeps

UNFINISHED = _define(80, "unfinished", "The cell has not been computed; repeat the call with the same store to go on.")
NON_FINITE_OUTPUT = _define(
    81,
    "non_finite_output",
    "An output is NaN or infinite though no solve reported a failure; call fn on that cell's model to see why.",
)

# Fitting

SEARCH_NOT_CONVERGED = _define(
    90, "search_not_converged", "The search did not converge; raise max_steps, start closer, or free fewer parameters."
)
SEARCH_STALLED = _define(
    91,
    "search_stalled",
    "The search did not converge, as no step lowers the objective although its gradient is not zero; look for a kink "
    "or a jump in it, or for a solver tolerance that is too loose.",
)
SEARCH_BLOCKED = _define(
    92,
    "search_blocked",
    "The search did not converge, as it ran into parameters at which the model fails or gives NaN; set bounds, or "
    "start elsewhere.",
)
BAD_START = _define(
    93, "bad_start", "The objective or its gradient is not finite at the start; start where the model can be solved."
)
NOT_AN_OPTIMUM = _define(
    94, "not_an_optimum", "The search did not converge to an optimum but stopped at a saddle; start elsewhere."
)
FLAT_LOSS = _define(
    95, "flat_loss", "The loss does not change with the free parameters here; start elsewhere, or free others."
)
NO_DERIVATIVE = _define(
    96,
    "no_derivative",
    "The value or one of its derivatives is not finite; call the function itself, or leave parameters out with free=.",
)
IMPOSSIBLE_DATA = _define(
    97,
    "impossible_data",
    "The likelihood is not finite: the model predicts 0 or less where the noise needs a positive value, or NaN, or "
    "sigma is not positive; check the initial state, or use noise='normal'.",
)

# Cycles, curves of bifurcations and chaos

NO_CYCLE_AT_START = _define(
    100,
    "no_cycle_at_start",
    "No cycle within the span was found at the start; give the model that the start came from, or widen the span.",
)
NEUTRAL_CYCLES = _define(
    101,
    "neutral_cycles",
    "The cycle is one of a family of neutral ones, as in the Lotka-Volterra model, so there is no branch to follow.",
)
POINTS_LEFT_OUT = _define(
    102,
    "points_left_out",
    "Some points failed the check of their equations and are left out; look for a jump in the model, or stiffness.",
)
NO_BIFURCATION_AT_START = _define(
    103,
    "no_bifurcation_at_start",
    "No such bifurcation within the spans was found at the start; give the model that the start came from.",
)
BRANCH_POINT_BROKEN = _define(
    104,
    "branch_point_broken",
    "The second parameter pulls the crossing branches apart, as one that breaks a symmetry does; follow their folds.",
)
DEGENERATE_BIFURCATION = _define(
    105,
    "degenerate_bifurcation",
    "The bifurcation is not isolated, as when several eigenvalues cross together; start from a simple one.",
)
TOO_MANY_CURVE_POINTS = _define(106, "too_many_curve_points", "Some special points are left out; raise max_points.")
CYCLE_NOT_INTEGRABLE = _define(
    107,
    "cycle_not_integrable",
    "Further on the model is NaN or infinite on the cycle, or too stiff for an explicit solver; narrow the span.",
)
TRAJECTORY_ESCAPED = _define(
    108, "trajectory_escaped", "The trajectory became NaN or infinite; look at it with jd.simulate, or start elsewhere."
)
LYAPUNOV_STEP_BUDGET = _define(
    109,
    "lyapunov_step_budget",
    "The run used up its steps, as a stiff system may; raise max_steps or shorten duration.",
)
TOO_MANY_BRANCHES = _define(110, "too_many_branches", "Some branches are left out; raise max_branches.")
NOTHING_FOUND = _define(
    111, "nothing_found", "No equilibrium or cycle was found; widen the box of states, or give another start."
)
WRONG_PERIOD = _define(
    119,
    "wrong_period",
    "The equations do not repeat after the model's `period`; correct it, make it a property if it follows from a "
    "parameter, or read the time as `t % self.period`.",
)

# Individuals, and the derivatives of lattices

NEGATIVE_BIRTHS = _define(
    120, "negative_births", "A birth rate is negative; check `births`, or in discrete time `growth`."
)
NEGATIVE_DEATHS = _define(
    121,
    "negative_deaths",
    "A death rate is negative: `growth` exceeds `births` (in discrete time, by more than 1); check `births`.",
)
NEGATIVE_MOVES = _define(
    122,
    "negative_moves",
    "A rate of moving between classes, or of surviving a generation, is negative; `births` must be part of `growth`.",
)
TOO_MANY_INDIVIDUALS = _define(
    123,
    "too_many_individuals",
    "A count would overflow, as it passes 1e15 (8e6 in 32-bit mode); lower size, or look for unlimited growth.",
)
TOO_MANY_STEPS = _define(
    124, "too_many_steps", "The run used up max_steps; raise that, or look for a rate that is far faster than the rest."
)
MISPLACED_START = _define(
    125,
    "misplaced_start",
    "A founder would grow at quite another rate in its bin than at its own trait; use more bins, or trait_scale = "
    '"log" for a trait that spans decades.',
)
BIRTHS_UNKNOWN = _define(
    126,
    "births_unknown",
    "`growth` does not say which flows between classes are births, as from adults to young; define births(trait, "
    "env), which returns that part of the matrix, or a rate for each class if they are patches.",
)
NOT_SMOOTH = _define(
    130, "not_smooth", "The differences did not settle as the step shrank; look for a jump in the parameter's effect."
)
