"""Computing any cells of a sweep with its compiled kernel."""

import contextlib
import threading
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int, PyTree, UInt32

from .._jax.devices import local_devices
from .._jax.kernels import CORES
from .._jax.memory import check_fits, room_on
from ..dynamics._parameters import Parametrised
from ._cells import Cells
from ._kernel import Kernel

# A batched LAPACK call blocks one of XLA's threads, of which there is one a core, until others have done its parts. So
# as many such calls at once as there are cores would wait for ever.
_LAPACK_TURNS = threading.Semaphore(max(1, CORES // 2))


class _Pass(NamedTuple):
    """A compiled pass, whose call takes `rounds` groups of `width` cells and `nbytes` of each device's memory."""

    call: Any
    executable: Any
    rounds: int
    width: int
    nbytes: int
    turn: Any  # a context, to be held during a call


class Runner:
    """Computes any cells of one sweep, from any thread. `width` cells fill every lane of every device once.

    Unless `lanes` is given, it is lowered until the compiled program takes at most half of a device's free memory.
    """

    def __init__(
        self, kernel: Kernel, model: Parametrised, cells: Cells, lanes: int | None, batch_size: int | None
    ) -> None:
        self._kernel, self._model, self._cells, self.devices = kernel, model, cells, local_devices()
        self._lanes, self._may_lower = lanes or kernel.lanes(cells.count, batch_size), lanes is None
        self._x64, self._device = jax.config.values["jax_enable_x64"], jax.config.values["jax_default_device"]
        self._lock, self._passes = threading.Lock(), {}
        first = self._compiled(True)
        self.width, self.nbytes = first.width, first.nbytes

    def __call__(self, batch: Int[np.ndarray, " cell"]) -> dict[str, np.ndarray]:
        # The settings may be local to the thread that started the sweep.
        with jax.enable_x64(self._x64), jax.default_device(self._device):
            results, again = self._computed(True, batch)
            if np.any(again):
                for name, values in self._computed(False, batch[again])[0].items():
                    results[name][again] = values
        return results

    def _compiled(self, first_pass: bool) -> _Pass:
        with self._lock:
            if first_pass not in self._passes:
                found, room = self._with_lanes(first_pass), room_on(self.devices) // 2
                while self._may_lower and self._lanes > 1 and found.nbytes > room:
                    self._lanes = max(1, self._lanes >> (found.nbytes // max(room, 1)).bit_length())
                    found = self._with_lanes(first_pass)
                check_fits(found.nbytes, f"{self._lanes} cells at once", "lower lanes, or make a cell smaller")
                found.executable(*found.call.xs)  # a first call holds up other threads, so it is empty
                _ = found.call.program.signature
                self._passes[first_pass] = found
            return self._passes[first_pass]

    def _with_lanes(self, first_pass: bool) -> _Pass:
        rounds, width = self._kernel.rounds(self._lanes), self._lanes * len(self.devices)
        inputs = self._inputs(np.zeros(1, int), rounds, width)
        call = self._kernel.on_all_devices(first_pass, self._cells.count, np.int32(0), inputs)
        executable, nbytes = call.program.executable(call.xs), 1 + call.program.working_memory(call.xs)
        waits = self.devices[0].platform == "cpu" and call.program.calls_lapack(call.xs)
        return _Pass(call, executable, rounds, width, nbytes, _LAPACK_TURNS if waits else contextlib.nullcontext())

    def _computed(self, first_pass: bool, batch: Int[np.ndarray, " cell"]) -> tuple[dict[str, np.ndarray], Any]:
        call, executable, rounds, width, _, turn = self._compiled(first_pass)
        most, parts = rounds * width, []
        for start in range(0, len(batch), most):
            some = batch[start : start + most]
            varying = [np.int32(-(-len(some) // width)), *jax.tree.leaves(self._inputs(some, rounds, width))]
            with turn:
                found = jax.block_until_ready(executable(*call.xs[: -len(varying)], *varying))
            parts.append([np.asarray(array).reshape(most, *array.shape[2:])[: len(some)] for array in found])
        return call.result([np.concatenate(each) for each in zip(*parts, strict=True)], call.program.signature.extra)

    def _inputs(self, some: Int[np.ndarray, " cell"], rounds: int, width: int) -> PyTree:
        def padded(column: np.ndarray) -> np.ndarray:
            whole = np.empty((rounds * width, *column.shape[1:]), column.dtype)
            whole[: len(column)], whole[len(column) :] = column, column[-1]
            return whole.reshape(rounds, width, *column.shape[1:])

        values, streams = self._cells.inputs(some)
        columns = jax.tree.map(padded, (values, streams, _pass_own_checks(self._model, values, streams[:, 0])))
        return *columns, np.arange(rounds * width).reshape(rounds, width) < len(some)


def _pass_own_checks(
    model: Parametrised, values: dict[str, np.ndarray], sets: UInt32[np.ndarray, " cell"]
) -> Bool[np.ndarray, " cell"]:
    """A user's `__check_init__` cannot see traced values, so it is run here, on one parameter set at a time."""
    own = (cls for cls in type(model).__mro__ if not cls.__module__.startswith(("jaxdyn.", "equinox.")))
    if not any("__check_init__" in vars(cls) for cls in own):
        return np.ones(len(sets), bool)

    def passes(cell: int) -> bool:
        try:
            model.replace(**{name: column[cell] for name, column in values.items()})
        except (ValueError, AssertionError):
            return False
        return True

    _, firsts, which = np.unique(sets, return_index=True, return_inverse=True)
    return np.array([passes(cell) for cell in firsts])[which]
