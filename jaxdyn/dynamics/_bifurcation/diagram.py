"""A whole bifurcation diagram: every branch of equilibria and of cycles that can be reached."""

import collections
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..._core.codes import NOTHING_FOUND, OK, TOO_MANY_BRANCHES, TOO_MANY_EQUILIBRIA
from ..._core.options import whole_number
from ..._core.progress import progress_bar
from ..._core.status import Status
from ..._core.text import number, table
from ..._jax.compiling import recognising_once
from ..._jax.tracing import as_floats, is_concrete, is_untransformed
from ..._warning import IncompleteWarning
from .._cycles.cycle import cycle
from .._equilibria.equilibria import equilibria
from .._equilibria.equilibrium import Equilibrium
from .._model import Model, System
from .._parameters import parameter_values
from .branch import Branch
from .continuation import checked_span, continuation
from .cycles.continue_cycle import continue_cycle
from .cycles.result import CycleBranch
from .cycles.starts import MOST_STATES
from .equilibrium_curve import Dial

_SHARES = (0.53, 0.013, 0.987, 0.29, 0.77)  # of the span, at which to search: none is a round number
# The equations may hold constants of any size, so the default box is only a guess. These multiples of it are searched
# too. The starts in each crowd down to 1e-6 of its width, and so overlap those of the next smaller one.
_OTHER_BOXES = (1e4, 1e8, 1e12, 1e16, 1e-4, 1e-8, 1e-12)
_LEAST_SHARE = 1e-6  # of a box: a smaller equilibrium is left to a smaller box, which checks it more finely


@dataclasses.dataclass(frozen=True, repr=False)
class BifurcationDiagram:
    """What `jd.bifurcations` found. Draw it with `jd.plot.bifurcation_diagram`.

    Attributes:
        branches: Each `Branch` of equilibria.
        cycles: Each `CycleBranch`.
        bifurcations: Those of all the branches, each once, in order of the parameter.
        status: "ok", or why the first incomplete branch is so.
        parameter_name: The name of the parameter that was varied.
    """

    branches: tuple[Branch, ...]
    cycles: tuple[CycleBranch, ...]
    bifurcations: tuple[Any, ...]
    status: Status
    parameter_name: str
    _lower: Float[np.ndarray, " n"]

    def __repr__(self) -> str:
        def detail(point: Any) -> tuple[str, str]:
            if hasattr(point, "period"):
                return "cycle", f"period {number(point.period)}"
            return "equilibrium", point.criticality if point.kind == "hopf" else ""

        rows = [[point.kind, number(point.parameter, 9), *detail(point)] for point in self.bifurcations]
        lines = [f"Branches in {self.parameter_name}: {len(self.branches)} of equilibria, {len(self.cycles)} of cycles"]
        lines.append(table(["kind", self.parameter_name, "of", ""], rows) if rows else "No bifurcations.")
        lines += [f"Cycles {i + 1}. {branch._ending()}" for i, branch in enumerate(self.cycles)]
        return "\n".join(lines + ([] if self.status.ok else [str(self.status)]))


def bifurcations(
    model: Model,
    name: str,
    span: tuple[float, float],
    *,
    lower: Any = 0.0,
    upper: Any = None,
    start: Any = None,
    cycles: bool = True,
    doublings: int = 3,
    max_branches: int = 40,
    progress: bool = True,
) -> BifurcationDiagram:
    """Find the equilibria, follow each branch, switch at branch points, and follow the cycles that are born.

    Equilibria are sought at five values of the parameter. The number of branches is not known beforehand, so this
    function does not work under `jit`, `vmap` or `grad`; `jd.continuation` and `jd.continue_cycle` do.

    Args:
        model: A model with at most 100 states.
        name: The parameter to vary. The model's own value of it does not matter.
        span: Its lower and upper ends.
        lower: The least value of interest, for each state or for all. Whatever lies below is left out.
        upper: How far up to seek equilibria. By default they are sought at every scale from 1e-17 to 1e17
            times the largest of 1, the parameters and `start`.
        start: A state. It is needed if the state is not a plain vector, or if totals are conserved, which then keep
            its values. A forced model's cycles are sought from it, or else from a state of ones.
        cycles: Whether to follow cycles.
        doublings: How many times in a row to switch to a new branch of cycles, at a flip or a branch point.
        max_branches: The most branches that are followed.
        progress: Whether to show progress.

    Returns:
        The `BifurcationDiagram`. If a branch is incomplete there is a warning, and its status says why.

    Raises:
        ValueError: If the parameter, the span or an option cannot be used, or the call is traced.
        SolverError: If the equilibria are not isolated.
    """
    dial = Dial.of(model, name)
    if not (is_untransformed() and is_concrete((model, span, lower, upper, start))):
        raise ValueError("jd.bifurcations cannot be traced; under jit, vmap or grad use jd.continuation.")
    doublings, most = whole_number(doublings, "doublings", 0), whole_number(max_branches, "max_branches")
    low, high = np.asarray(checked_span(model, dial, span, jnp.mean(as_floats(span, "span")))).tolist()
    shares = np.array(_SHARES)
    values = low * (high / low) ** shares if 0 < 30 * low < high else low + (high - low) * shares
    given = [
        state for state in (start, upper, lower) if state is not None and (state is start or not np.isscalar(state))
    ]
    system = System.of(model, given[0]) if given else _with_ones(model)
    other_boxes = _OTHER_BOXES if upper is None else ()
    if upper is None:
        known = np.concatenate([[1, low, high], system.start, *map(np.ravel, parameter_values(model).values())])
        upper = 10 * np.max(np.abs(known[np.isfinite(known)]))
    upper = system.state(0 * system.start + as_floats(upper, "upper")) if np.isscalar(upper) else upper
    floor = np.asarray(as_floats(lower, "lower") if np.isscalar(lower) else System.of(model, lower).start)

    search = _Search(model, dial, (low, high), floor, most)
    with recognising_once(), progress_bar(f"Branches in {dial.name}", len(values), show=progress) as advance:
        for value in values:
            there = dial.turn(model, value)
            if model.period is not None:
                found = cycle(there, system.like, throw=False)
                if found.status.ok and not search.has_cycle(value, found):
                    search.follow_cycles(there, found, doublings)
            else:
                for each in search.equilibria(there, lower, upper, start, other_boxes):
                    if not any(_passes(*_points(branch), value, each._vector) for branch in search.branches):
                        search.follow(there, each, doublings if cycles else -1)
            advance(1)
    result = search.result()
    if not result.status.ok:
        warnings.warn(f"The diagram is incomplete. {result.status}", IncompleteWarning, stacklevel=2)
    return result


def _with_ones(model: Model) -> System:
    """The system whose state is the shortest vector of ones that the equations take."""
    errors, names = [], getattr(model, "state_names", None)
    for shape in [(len(names),)] if names else [(), *((size,) for size in range(1, MOST_STATES + 1))]:
        try:
            system = System.of(model, np.ones(shape))
            jax.eval_shape(lambda system=system: system(0.0, system.start))
            return system
        except (ValueError, TypeError, IndexError, AttributeError, KeyError) as error:
            errors.append(error)
    reason = str(errors[min(2, len(errors) - 1)]).partition("\n")[0]
    raise ValueError(f"No plain vector is a state of {type(model).__name__}, so give one as the start. ({reason})")


def above(ys: Float[np.ndarray, "*point n"], lower: Float[np.ndarray, "#n"]) -> Bool[np.ndarray, "*point"]:
    """Whether states are not below `lower`, beyond rounding."""
    return np.all(ys >= lower - 1e-7 * np.max(np.abs(ys), axis=-1, keepdims=True), axis=-1)


def _points(branch: Branch) -> tuple[np.ndarray, np.ndarray]:
    return np.asarray(branch.parameter), np.asarray(branch._y)[: int(branch.count)]


def _passes(ps: np.ndarray, ys: np.ndarray, p: Any, y: Any) -> bool:
    """Whether a branch passes through a point, to within a share of the step that spans it."""
    steps = np.flatnonzero(((ps[:-1] - p) * (ps[1:] - p) <= 0) & (ps[:-1] != ps[1:]))
    share, change = ((p - ps[steps]) / np.diff(ps)[steps])[:, None], np.diff(ys, axis=0)[steps]
    allowed = 0.3 * np.abs(change) + 5e-3 * np.abs(y) + 1e-12 * np.max(np.abs(ys))
    return bool(np.any(np.all(np.abs(ys[steps] + share * change - np.asarray(y)) <= allowed, axis=1)))


@dataclasses.dataclass
class _Search:
    model: Model
    dial: Dial
    span: tuple[float, float]
    lower: np.ndarray
    most: int
    branches: list[Branch] = dataclasses.field(default_factory=list)
    cycles: list[CycleBranch] = dataclasses.field(default_factory=list)
    codes: list[int] = dataclasses.field(default_factory=list)

    def equilibria(
        self, model: Model, lower: Any, upper: Any, totals: Any, multiples: tuple[float, ...]
    ) -> Iterator[Equilibrium]:
        """The equilibria below `upper`, and then those below each multiple of it that are of that box's own scale."""
        yield from equilibria(model, lower, upper, totals=totals)
        for multiple in multiples:
            corner = jax.tree.map(lambda leaf, multiple=multiple: multiple * np.asarray(leaf), upper)
            top = np.asarray(System.of(model, corner).start)
            if np.any(top <= self.lower):
                continue
            # So far from its own scale a model may overflow, or be flat to rounding. Such a failure finds nothing.
            found = equilibria(model, lower, corner, totals=totals, throw=False)
            if found.status.code == TOO_MANY_EQUILIBRIA:
                self.codes.append(TOO_MANY_EQUILIBRIA)
                continue
            yield from (each for each in found if np.max(np.abs(each._vector) / top) > _LEAST_SHARE)

    def _run(self, verb: Callable[..., Any], model: Model, start: Any) -> Any:
        """The branch, or None if there is none or no room for it."""
        if len(self.branches) + len(self.cycles) >= self.most:
            self.codes.append(TOO_MANY_BRANCHES)
            return None
        branch = verb(model, self.dial.name, self.span, start, throw=False)
        if int(branch.count) and isinstance(branch, Branch):  # how it ends below the states of interest is no matter
            stops = [int(end) for end in np.asarray(branch._ends)[above(_points(branch)[1][[0, -1]], self.lower)]]
            code = int(branch.status.code)
            self.codes += [end for end in stops if end > OK] + [code] * (code not in branch._ends.tolist())
        else:
            self.codes.append(int(branch.status.code))
        return branch if int(branch.count) else None

    def _shown(self, branch: Branch | CycleBranch) -> list[Any]:
        if isinstance(branch, CycleBranch):
            return list(branch.bifurcations)
        return [point for point in branch.bifurcations if above(np.asarray(point._event.z)[:-1], self.lower)]

    def _same(self, a: Any, b: Any) -> bool:
        if type(a) is not type(b) or a.kind != b.kind or not self._near(a.parameter, b.parameter):
            return False
        if hasattr(a, "period"):
            return bool(np.isclose(a.period, b.period, rtol=1e-4))
        return bool(np.all(np.abs(a._event.z - b._event.z) <= 1e-4 * np.maximum(a._event.scale.z, b._event.scale.z)))

    def _near(self, a: Any, b: Any, share: float = 1e-6) -> bool:
        return abs(float(a) - float(b)) <= share * (self.span[1] - self.span[0])

    def _crossed(self, point: Any, branches: list[Any]) -> bool:
        """Whether both branches through a branch point are known."""
        return sum(self._same(point, other) for branch in branches for other in branch.bifurcations) > 1

    def _ends_at(self, point: Any, end: str, period: float) -> bool:
        """Whether the cycles that are born at a Hopf point or a flip are known."""
        return any(
            its_end == end
            and self._near(np.asarray(branch.parameter)[i], point.parameter, 1e-3)
            and np.isclose(np.asarray(branch.period)[i], period, rtol=1e-2)
            and np.allclose(np.asarray(branch._columns["high"])[: int(branch.count)][i], top, 0.05, 0.02 * np.max(top))
            for top in [np.asarray(self.model._pack(getattr(point, "maxima", point.state)))]
            for branch in self.cycles
            for i, its_end in zip((0, -1), branch.ends, strict=True)
        )

    def has_cycle(self, p: float, found: Any) -> bool:
        """Whether a forced cycle lies on a known branch, at any of its periods."""
        ys = np.asarray(jax.vmap(self.model._pack)(found.ys))
        return any(
            np.isclose(branch.period[0], found.period, rtol=0.2)
            and _passes(
                np.asarray(branch.parameter), np.asarray(branch._columns["high"])[: int(branch.count)], p, ys.max(0)
            )
            for branch in self.cycles
        )

    def follow(self, model: Model, start: Any, doublings: int) -> None:
        """Add a branch of equilibria, and all that it leads to. With negative `doublings`, no cycles."""
        starts = collections.deque([start])
        while starts:
            start = starts.popleft()
            kind = getattr(start, "kind", None)
            if kind == ("flip" if model.discrete else "hopf"):
                if doublings >= 0 and not self._ends_at(start, start.kind, 2 * np.pi / float(start.frequency)):
                    self.follow_cycles(model, start, doublings)
            elif kind is None or (kind == "branch" and not self._crossed(start, self.branches)):
                branch = self._run(continuation, model, start)
                if (
                    branch is not None
                    and np.sum(above(_points(branch)[1], self.lower)) > 1
                    and not self._repeats(branch)
                ):
                    self.branches.append(branch)
                    starts += self._shown(branch)

    def _repeats(self, branch: Branch) -> bool:
        ps, ys = _points(branch)
        inner = np.linspace(0, len(ps) - 1, 7).astype(int)[1:-1]
        return any(all(_passes(*_points(known), ps[i], ys[i]) for i in inner) for known in self.branches)

    def follow_cycles(self, model: Model, start: Any, doublings: int) -> None:
        """Add a branch of cycles, and those that it leads to."""
        if (branch := self._run(continue_cycle, model, start)) is None:
            return
        self.cycles.append(branch)
        for point in branch.bifurcations if doublings else ():
            if (point.kind == "flip" and not self._ends_at(point, "flip", 2 * float(point.period))) or (
                point.kind == "branch" and not self._crossed(point, self.cycles)
            ):
                self.follow_cycles(model, point, doublings - 1)

    def result(self) -> BifurcationDiagram:
        """All that was found."""
        points: list[Any] = []
        for point in (point for branch in (*self.branches, *self.cycles) for point in self._shown(branch)):
            points += [] if any(self._same(point, known) for known in points) else [point]
        points.sort(key=lambda point: float(point.parameter))
        code = next((code for code in self.codes if code != OK), OK if self.branches or self.cycles else NOTHING_FOUND)
        found = tuple(self.branches), tuple(self.cycles), tuple(points)
        return BifurcationDiagram(*found, Status(jnp.int32(code)), self.dial.name, self.lower)
