"""Tracing `fn` for one cell, and compiling it for batches of cells on every local device."""

import inspect
import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int, PyTree, UInt32

from ..dynamics._parameters import Parametrised, admissible
from ..numerics._quick_jit import WIDE, usable
from ..numerics._status import listening
from ._cells import Cells
from ._fingerprint import fingerprint, largest_array, surroundings
from ._outputs import Output, collect

_KERNELS_KEPT = 8
_CPU_LANES, _CPU_ENTRIES = 128, 2**16  # the entries of the largest array, over all lanes: it should stay in cache
_ACCELERATOR_LANES, _ACCELERATOR_ENTRIES = 2**16, 2**24
_CALL_CELLS, _CALL_BYTES = 2**13, 2**20


class Kernel:
    """`fn` on one cell, traced once. Parameter values and the key are arguments, so that new ones reuse it."""

    outputs: dict[str, Output]

    def __init__(self, fn: Callable[..., Any], model: Parametrised, cells: Cells) -> None:
        self.fn, self.signature = fn, _signature(model, cells)
        self._static = eqx.filter(model, eqx.is_array, inverse=True)
        self._programs: dict[Any, Any] = {}
        self._lock = threading.Lock()
        self._cell = jax.jit(self._evaluate)
        _check_arguments(fn, stochastic=cells.key is not None)
        first = jax.tree.map(lambda column: column[0], (*cells.inputs(np.zeros(1, int)), np.ones(1, bool)))
        try:
            traced = self._cell.trace(_shared(model, cells), *first).jaxpr
        except (TypeError, jax.errors.TracerIntegerConversionError) as error:
            cause = str(error).partition("\n")[0]
            counts = [name for name in cells.swept if isinstance(getattr(model, name), int)]
            if counts:
                raise ValueError(
                    f"{counts[0]} sets a shape or a count; run a sweep for each of its values. ({cause})"
                ) from error
            if "jax.errors" not in type(error).__module__:
                raise
            raise ValueError(
                "fn is compiled, so it cannot use if, float(), NumPy or a Python loop on values that depend on the "
                f"parameters; use jax.numpy and jnp.where. ({cause})"
            ) from error
        self.fingerprint, self._largest = fingerprint(traced), largest_array(traced)
        self.surroundings = surroundings(fn)

    def _evaluate(
        self, shared: PyTree, values: dict[str, Array], stream: UInt32[Array, " 2"], checked: Bool[Array, ""]
    ) -> dict[str, Array]:
        leaves, key = shared
        base = jax.tree.unflatten(self.signature[0], leaves)
        base = eqx.combine(base, self._static)
        admitted = checked & admissible(base.replace(**values))
        # A cell with bad parameters runs on good ones, lest it stall or abort its batch. Its outputs are dropped.
        for name, value in values.items():
            good = getattr(base, name)
            if eqx.is_array(good) and good.shape in ((), value.shape):
                values = values | {name: jnp.where(admitted, value, good)}
        arguments: list[Any] = [base.replace(**values)]
        if key is not None:
            key = jax.random.wrap_key_data(key, impl="threefry2x32")
            arguments.append(jax.random.fold_in(jax.random.fold_in(key, stream[0]), stream[1]))
        with listening() as heard:
            returned = self.fn(*arguments)
        arrays, self.outputs = collect(returned, heard, admitted)
        return arrays

    def lanes(self, count: int, batch_size: int | None) -> int:
        """How many cells to compute side by side under `vmap`.

        XLA rounds differently for different shapes. So on a CPU this depends on the program and the size of the
        sweep alone, and batches, devices and workers cannot change a bit of the result.
        """
        if jax.default_backend() == "cpu":
            share = 1 if count < 16 else 4 if count < 128 else 16 if count < 1024 else _CPU_LANES
            return _power_of_two(min(share, _CPU_ENTRIES // self._largest))
        share = min(2 * count, batch_size or 2 * count) // jax.local_device_count()
        return _power_of_two(min(share, _ACCELERATOR_LANES, _ACCELERATOR_ENTRIES // self._largest))

    def rounds(self, lanes: int) -> int:
        """The most groups of `lanes` cells that one call computes on one device."""
        nbytes = sum(output.nbytes for output in self.outputs.values())
        return max(1, min(_CALL_CELLS, _CALL_BYTES // nbytes) // lanes)

    def on_one_device(self, shared: PyTree, rounds: Int[Array, ""], inputs: PyTree) -> dict[str, Array]:
        """Compute the first `rounds` groups of `inputs`, which are [round, lane, ...]."""
        size = inputs[1].shape[:2]

        def one_round(i: Array, results: dict[str, Array]) -> dict[str, Array]:
            group = jax.tree.map(lambda column: column[i], inputs)
            if size[1] == 1:  # without `vmap`, a branch that is not taken costs nothing
                found = self._cell(shared, *jax.tree.map(lambda column: column[0], group))
            else:
                found = jax.vmap(self._cell, in_axes=(None, 0, 0, 0))(shared, *group)
            return {name: results[name].at[i].set(found[name]) for name in results}

        empty = {name: jnp.zeros(size + output.shape, output.computed) for name, output in self.outputs.items()}
        return jax.lax.fori_loop(0, rounds, one_round, empty)

    def compiled(self, devices: tuple[Any, ...], *arguments: Any) -> tuple[Any, int]:
        """`on_one_device` for arguments like these, split among `devices`; and the bytes that it needs on each."""
        with self._lock:
            key = (devices, arguments[2][1].shape)
            if key not in self._programs:
                jitted = self._sharded(devices, *arguments) if devices[1:] else jax.jit(self.on_one_device)
                program = jitted.lower(*arguments).compile(usable(WIDE))
                use = program.memory_analysis()
                self._programs[key] = program, 1 + (use.temp_size_in_bytes + use.output_size_in_bytes if use else 0)
            return self._programs[key]

    def _sharded(self, devices: tuple[Any, ...], shared: PyTree, rounds: Any, inputs: PyTree) -> Any:
        # Traced outside the mesh: within it arrays have other types, which Equinox's closure conversion refuses.
        share = jax.tree.map(lambda column: column[:, : column.shape[1] // len(devices)], inputs)
        traced, shapes = jax.make_jaxpr(self.on_one_device, return_shape=True)(*jax.device_get((shared, rounds, share)))

        def program(*arguments: Any) -> dict[str, Array]:
            return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(traced)(*jax.tree.leaves(arguments)))

        mesh, whole, split = Mesh(devices, ("device",)), PartitionSpec(), PartitionSpec(None, "device")
        specs = (whole, whole, split)
        sharded = jax.shard_map(program, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
        return jax.jit(sharded, in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs))


class Runner:
    """Computes any cells of one sweep, from any thread. `width` cells fill every lane of every device once."""

    def __init__(self, kernel: Kernel, model: Parametrised, cells: Cells, lanes: int) -> None:
        devices: tuple[Any, ...] = (*jax.local_devices(),)
        self._model, self._cells = model, cells
        self.width, self._rounds = lanes * len(devices), kernel.rounds(lanes)
        everywhere = NamedSharding(Mesh(devices, ("device",)), PartitionSpec()) if devices[1:] else devices[0]
        self._shared = jax.device_put(_shared(model, cells), everywhere)
        shared, _, inputs = arguments = self._arguments(np.zeros(1, int))
        self._program, self.nbytes = kernel.compiled(devices, *arguments)
        self._program(shared, np.int32(0), inputs)  # a program's first call holds up other threads, so it is empty
        self._x64 = jax.config.values["jax_enable_x64"]

    def __call__(self, batch: Int[np.ndarray, " cell"]) -> dict[str, np.ndarray]:
        most, parts = self._rounds * self.width, []
        for start in range(0, len(batch), most):
            some = batch[start : start + most]
            with jax.enable_x64(self._x64):  # the setting may be local to the thread that started the sweep
                found = self._program(*self._arguments(some))
            flat = {name: np.asarray(array).reshape(most, *array.shape[2:]) for name, array in found.items()}
            parts.append({name: array[: len(some)] for name, array in flat.items()})
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _arguments(self, some: Int[np.ndarray, " cell"]) -> tuple[PyTree, Any, PyTree]:
        def padded(column: np.ndarray) -> np.ndarray:
            whole = np.empty((self._rounds * self.width, *column.shape[1:]), column.dtype)
            whole[: len(column)], whole[len(column) :] = column, column[-1]
            return whole.reshape(self._rounds, self.width, *column.shape[1:])

        values, streams = self._cells.inputs(some)
        inputs = values, streams, _pass_own_checks(self._model, values, streams[:, 0])
        return self._shared, np.int32(-(-len(some) // self.width)), jax.tree.map(padded, inputs)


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


_kernels: list[Kernel] = []
_kernels_lock = threading.RLock()


def kernel_for(fn: Callable[..., Any], model: Parametrised, cells: Cells) -> Kernel:
    """The kernel of an earlier sweep if it fits, or a new one."""
    signature = _signature(model, cells)
    with _kernels_lock:
        for kernel in _kernels:
            if kernel.fn == fn and kernel.signature == signature and kernel.surroundings == surroundings(kernel.fn):
                return kernel
        _kernels[:] = [Kernel(fn, model, cells), *_kernels[: _KERNELS_KEPT - 1]]
        return _kernels[0]


def _shared(model: Parametrised, cells: Cells) -> PyTree:
    return jax.tree.leaves(eqx.filter(model, eqx.is_array)), cells.key


def _signature(model: Parametrised, cells: Cells) -> tuple[Any, ...]:
    arrays, static = eqx.partition(model, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    swept = {name: (values.shape[1:], values.dtype) for name, (_, values) in cells.swept.items()}
    settings = (cells.key is None, jax.config.values["jax_enable_x64"])
    return structure, jax.tree.leaves(static), [jax.typeof(leaf) for leaf in leaves], swept, settings


def _check_arguments(fn: Callable[..., Any], stochastic: bool) -> None:
    try:
        inspect.signature(fn).bind(*range(1 + stochastic))
    except TypeError:
        if stochastic:
            raise ValueError("With a key, fn must take two arguments, as fn(model, key).") from None
        raise ValueError("Without a key, fn must take the model alone; for fn(model, key) pass key=.") from None
    except ValueError:  # it has no signature to check
        return


def _power_of_two(at_most: int) -> int:
    return 1 << (max(at_most, 1).bit_length() - 1)
