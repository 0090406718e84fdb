"""Tracing `fn` for one cell, and the program that computes groups of cells on every local device."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Int, PyTree, UInt32

from .._jax.compiling import Call, bind
from .._jax.compiling.fingerprint import Fingerprint, fingerprint
from .._jax.devices import local_devices, platform_of
from .._jax.failures import with_first_failure
from .._jax.jaxprs import ClosedJaxpr, eval_jaxpr
from .._jax.second_pass import any_of, deferring
from .._jax.selective import largest_array_per_lane, where_needed
from ..dynamics._parameters import Parametrised, admissible
from ._cells import Cells
from ._outputs import Output, collect, named

_CPU_LANES, _CPU_ENTRIES = 128, 2**17  # the entries of the largest array, over all lanes: it should stay in cache
_ACCELERATOR_LANES, _ACCELERATOR_ENTRIES = 2**16, 2**24
_CALL_CELLS, _CALL_BYTES = 2**13, 2**20
_LARGE_SWEEP = 1024  # cells, from which on even quick solves are worth optimising


class _Cell(eqx.Module):
    """What is computed in each cell. Parameter values and the key are arrays, so that new ones reuse the program."""

    fn: Callable[..., Any]  # `_outputs_of` the user's function: one leaf, whatever that holds
    model: Parametrised
    key: UInt32[np.ndarray, " 2"] | None
    first_pass: bool = eqx.field(static=True)


def _evaluate(
    cell: _Cell, values: dict[str, Array], stream: UInt32[Array, " 2"], checked: Bool[Array, ""]
) -> tuple[dict[str, Array], Bool[Array, ""] | None, tuple[tuple[str, Output], ...]]:
    """A cell's arrays, whether it needs the second pass, and the description of the arrays."""
    base = cell.model
    admitted = checked & admissible(base.replace(**values))
    # A cell with bad parameters runs on good ones, lest it stall or abort its batch. Its outputs are dropped.
    for name, value in values.items():
        good = getattr(base, name)
        if eqx.is_array(good) and good.shape in ((), value.shape):
            values = values | {name: jnp.where(admitted, value, good)}
    arguments: list[Any] = [base.replace(**values)]
    if cell.key is not None:
        key = jax.random.wrap_key_data(jnp.asarray(cell.key), impl="threefry2x32")
        arguments.append(jax.random.fold_in(jax.random.fold_in(key, stream[0]), stream[1]))
    return cell.fn(cell.first_pass, admitted, *arguments)


def _outputs_of(fn: Callable[..., Any], first_pass: bool, admitted: Bool[Array, ""], *arguments: Any) -> Any:
    """All that reads what `fn` returns. So a trace of this shows any change in `fn`, whatever type it returns."""

    def run() -> Any:
        with deferring(first_pass) as flags:
            returned = fn(*arguments)
        return named(returned), any_of(flags) if flags else None

    (entries, again), code = with_first_failure(run)
    arrays, outputs = collect(entries, code, admitted)
    return arrays, None if again is None else admitted & again, tuple(outputs.items())


class Kernel:
    """`fn` on one cell. Its first pass leaves out the code for cycles and stiff systems, and flags who needs it."""

    def __init__(self, fn: Callable[..., Any], model: Parametrised, cells: Cells) -> None:
        _check_arguments(fn, stochastic=cells.key is not None)
        self.fn, self._model, self._key = fn, model, cells.key
        self._outputs_of = functools.partial(_outputs_of, fn)
        first = jax.tree.map(lambda column: column[0], (*cells.inputs(np.zeros(1, int)), np.ones(1, bool)))
        try:
            call = bind(_evaluate, (self._cell(True), *first), "none")
            signature = call.program.signature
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
        self.outputs: dict[str, Output] = dict(call.result(signature.outputs, signature.extra)[2])
        self._tiers = signature.extra[1].tiers
        self.fingerprint, self._largest = call.program.fact(_fingerprint_and_largest)

    def _cell(self, first_pass: bool) -> _Cell:
        return _Cell(self._outputs_of, self._model, self._key, first_pass)

    def lanes(self, count: int, batch_size: int | None) -> int:
        """How many cells to compute side by side under `vmap`.

        XLA rounds differently for different shapes. So on a CPU this depends on the program and the size of the
        sweep alone, and batches, devices and workers cannot change a bit of the result.
        """
        if platform_of() == "cpu":
            share = 1 if count < 16 else 4 if count < 128 else 16 if count < _LARGE_SWEEP else _CPU_LANES
            return _power_of_two(min(share, _CPU_ENTRIES // self._largest))
        share = min(2 * count, batch_size or 2 * count) // len(local_devices())
        return _power_of_two(min(share, _ACCELERATOR_LANES, _ACCELERATOR_ENTRIES // self._largest))

    def rounds(self, lanes: int) -> int:
        """The most groups of `lanes` cells that one call computes on one device."""
        nbytes = sum(output.nbytes for output in self.outputs.values())
        return max(1, min(_CALL_CELLS, _CALL_BYTES // nbytes) // lanes)

    def on_all_devices(self, first_pass: bool, count: int, rounds: np.int32, inputs: PyTree) -> Call:
        """The call that computes the first `rounds` groups of `inputs`, which are [round, lane, ...].

        The last of the inputs says which lanes hold a cell. The others hold copies.
        """
        tier = "vectors" if "vectors" in self._tiers or not self._tiers else "scalars"
        if self._tiers == {"none"} and first_pass and count < _LARGE_SWEEP:
            tier = "none"
        return bind(_on_all_devices, (self._cell(first_pass), rounds, inputs), tier)


def _on_all_devices(cell: _Cell, rounds: Int[Array, ""], inputs: PyTree) -> Any:
    devices = local_devices()
    if len(devices) == 1:
        return _on_one_device(cell, rounds, inputs)
    # Traced outside the mesh: within it arrays have other types, which Equinox's closure conversion refuses.
    share = jax.tree.map(lambda column: column[:, : column.shape[1] // len(devices)], inputs)
    traced, shapes = jax.make_jaxpr(lambda share: _on_one_device(cell, rounds, share), return_shape=True)(share)
    mesh, split = Mesh(devices, ("device",)), PartitionSpec(None, "device")
    sharded = jax.shard_map(
        lambda shared, inputs: eval_jaxpr(traced.jaxpr, shared, *inputs),
        mesh=mesh,
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), sharded(list(traced.consts), jax.tree.leaves(inputs)))


def _on_one_device(cell: _Cell, rounds: Int[Array, ""], inputs: PyTree) -> Any:
    def computed(*inputs: Any) -> Any:
        return bind(_evaluate, (cell, *inputs), "none")()[:2]

    def one_cell(*inputs: Any) -> Any:
        inputs, is_cell = inputs[:-1], inputs[-1]
        if cell.first_pass or platform_of() == "cpu":
            return computed(*inputs)
        # Few cells may need the second pass, and their copies would keep the whole of a GPU busy.
        return where_needed(is_cell, computed, *inputs, chunk=_CPU_LANES)

    def one_round(i: Array, results: Any) -> Any:
        group = jax.tree.map(lambda column: column[i], inputs)
        # Without `vmap`, a branch that is not taken costs nothing.
        found = jax.vmap(one_cell)(*group) if size[1] > 1 else one_cell(*jax.tree.map(lambda x: x[0], group))
        return jax.tree.map(lambda all_rounds, new: all_rounds.at[i].set(new), results, found)

    size, like = inputs[1].shape[:2], jax.eval_shape(one_cell, *jax.tree.map(lambda column: column[0, 0], inputs))
    return jax.lax.fori_loop(0, rounds, one_round, jax.tree.map(lambda x: jnp.zeros(size + x.shape, x.dtype), like))


def _fingerprint_and_largest(program: ClosedJaxpr, _: Any) -> tuple[Fingerprint, int]:
    return fingerprint(program), largest_array_per_lane(program.jaxpr)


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
