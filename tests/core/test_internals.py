"""Each use of an internal of JAX, Equinox or diffrax. Most would otherwise fail in silence, by being slow or lax."""

import gc
import os
import subprocess
import sys

import equinox as eqx
import equinox.internal
import jax
import jax.numpy as jnp
import jaxlib.gpu_solver
import numpy as np
import pytest
from jax.extend.core import Jaxpr, Primitive

import jaxdyn as jd
from jaxdyn._core.status import Status, listening, report
from jaxdyn._jax import cache, second_pass
from jaxdyn._jax.compiling import _programs, bind, compiled, executable, fresh
from jaxdyn._jax.compiling.fingerprint import Description, fingerprint
from jaxdyn._jax.fusion import stored
from jaxdyn._jax.tracing import is_staging, is_untransformed
from jaxdyn._jax.users_code import is_checking_indices, users_code
from jaxdyn._solve.implicit import implicit_root
from jaxdyn.evolution._calling import ecology_of
from jaxdyn.evolution._resident.equilibrium import may_conserve
from jaxdyn.space._tracking import tracked_densities
from tests.core.edits import rate
from tests.sweeps.cases import Harvested


def test_what_kind_of_trace_this_is():
    seen = []

    def note(x):
        seen.append((is_untransformed(), is_staging()))
        return x

    note(1.0), jax.grad(note)(1.0), jax.vmap(note)(jnp.ones(2)), jax.jit(note)(1.0)
    assert seen == [(True, False), (False, False), (False, False), (False, True)]


def test_a_first_pass_is_deferred_through_vmap_and_grad_but_not_out_of_a_loop():
    def solve(x):
        return second_pass.in_two_passes(lambda: (x, x > 0), lambda: 10 * x)

    @jax.jit
    def passes(xs):
        with second_pass.deferring(True) as flags:
            first = jax.vmap(jax.value_and_grad(solve))(xs)[0]
            second = jax.lax.map(solve, xs)
        return first, second, second_pass.any_of(flags)

    first, second, again = passes(jnp.array([-1.0, 2.0]))
    assert (first.tolist(), second.tolist(), again) == ([-1, 2], [-10, 20], True)
    assert jax.vmap(jax.value_and_grad(solve))(jnp.array([-1.0, -2.0]))[0].tolist() == [-1, -2]


def test_an_output_that_no_batched_input_reaches_is_not_batched():
    both = compiled("none")(lambda x, y: (x + y, 2 * y))
    sums, doubled = jax.vmap(both, (0, None), (0, None))(jnp.arange(2.0), jnp.ones(()))
    assert (sums.tolist(), doubled) == ([1, 2], 2)


def test_an_index_past_the_end_raises_even_where_the_clamped_one_was_compiled():
    class Stock(jd.Model):
        def vector_field(self, t, n):
            return jnp.stack([n, n])[index]

    with users_code("Stock"):
        assert is_checking_indices()
    index = 1
    assert rate(Stock(), 3.0) == 3
    index = 2
    with pytest.raises(IndexError):
        rate(Stock(), 3.0)


def test_statuses_and_grids_reach_those_who_listen_under_jit():
    grid = jd.Grid(0.0, 1.0, cells=8)

    @jax.jit
    def heard(code, n):
        with listening() as statuses, tracked_densities() as densities:
            report(Status(code), True)
            grid.diffusion(n, 1.0)
        return statuses[0].code, densities[0].values

    code, values = heard(3, jnp.ones(8))
    assert code == 3 and values.tolist() == [1] * 8


def test_a_probe_runs_in_the_middle_of_a_trace():
    class Closed(jd.EvolutionaryModel):
        rate: float = 1.0
        trait_bounds = (0.0, 1.0)

        def growth(self, trait, env):
            return self.rate * jnp.array([[-1.0, 2.0], [1.0, -2.0]])

        def initial(self, traits):
            return jd.Community(traits, jnp.ones((len(traits), 2)))

    assert jax.jit(lambda rate: may_conserve(ecology_of(Closed(rate))))(1.0)


def test_only_a_program_with_a_callback_is_kept_off_the_disk():
    def is_kept(function):
        call = bind(function, (jnp.ones(3),), "none")
        return isinstance(call.program.executable(call.xs), jax.stages.Compiled)

    assert is_kept(jnp.cos) and not is_kept(lambda x: eqx.error_if(x, x < 0, "negative"))


@pytest.mark.parametrize("noisy", [False, True])
def test_diffrax_leaves_no_callback(noisy):
    class Noisy(Harvested):
        def volatility(self, t, y):
            return 0.1 * y

    options = {"key": jax.random.key(0)} if noisy else {"solver": "explicit"}
    text = str(jax.make_jaxpr(lambda y: jd.simulate(Noisy(), y, [0.0, 1.0], **options).final)(4.0))
    assert "callback" not in text


def test_xla_knows_our_options():
    gone = {"xla_cpu_use_fusion_emitters"} if jax.__version_info__ >= (0, 11) else set()  # with the older emitters
    for tier, options in executable._TIERS.items():
        assert options.keys() - executable._options(tier).keys() <= gone


def test_a_request_for_one_kernel_reaches_xla():
    assert "xla_cpu_small_call" in jax.jit(stored).lower(jnp.ones(3)).as_text()


def test_a_program_that_calls_lapack_is_told_apart_and_runs_from_the_disk_in_a_new_process(tmp_path):
    call = bind(jnp.linalg.eigvals, (jnp.eye(3),), "none")
    assert call.program.calls_lapack(call.xs)
    code = """
import sys, jax, numpy as np
from jaxdyn._jax.compiling import compiled, program
if sys.argv[1] == "cached": del program.Program.trace
assert compiled("none")(jax.numpy.linalg.eigvals)(np.diag([3.0, 3, 3])).tolist() == [3, 3, 3]
"""
    for stage in ("cold", "cached"):
        subprocess.run(
            [sys.executable, "-c", code, stage], env=os.environ | {"JAXDYN_CACHE": str(tmp_path)}, check=True
        )


def test_a_gpus_hybrid_kernels_are_initialised_when_a_program_that_calls_them_is_loaded(monkeypatch):
    traced = jax.jit(jnp.linalg.eigvals).trace(np.eye(3))
    for_gpu, lowered = traced.lower(lowering_platforms=("cuda",)).as_text(), traced.lower()
    monkeypatch.setattr(type(lowered), "as_text", lambda self: for_gpu)
    key, calls = executable.build(lowered, "none", (), "cpu")[1], []
    monkeypatch.setattr(jaxlib.gpu_solver, "initialize_hybrid_kernels", lambda: calls.append(True))
    assert executable.load(key) is not None and calls


def test_a_folder_on_the_path_that_cannot_be_listed_is_passed_over(tmp_path, monkeypatch):
    def listdir(path, real=os.listdir):
        if path == str(tmp_path):
            raise PermissionError(13, "Permission denied", path)
        return real(path)

    before = executable._installation.__wrapped__()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(os, "listdir", listdir)
    assert executable._installation.__wrapped__() == before and "equinox-" in before


def test_clearing_jaxs_caches_clears_ours():
    rate(Harvested())
    assert _programs._kept and cache.entries()
    jax.clear_caches()
    assert not _programs._kept


def test_traces_of_old_contexts_do_not_pile_up(monkeypatch):
    def live_traces_after(count):
        for _ in range(count):
            with fresh.in_context(fresh.new_context()):
                jax.make_jaxpr(lambda x: jnp.exp(x))(1.0)
        gc.collect()
        return fresh.partial_eval.trace_to_jaxpr.cache_info().currsize

    monkeypatch.setattr(fresh, "_CONTEXTS_BETWEEN_EVICTIONS", 100)
    assert live_traces_after(100) + 100 > live_traces_after(400)


@pytest.mark.skipif(sys.gettrace() is not None, reason="a debugger or a coverage tool has the hook")
def test_a_context_is_used_again_only_if_it_hides_none_of_the_users_code():
    def contexts(function):
        retracer = fresh.Retracer()
        return [
            retracer(lambda: (jax.make_jaxpr(lambda x: function(x))(1.0), fresh._context.value)[1]) for _ in "12345"
        ]

    assert len(set(contexts(lambda x: jax.nn.softplus(jnp.ones(2) @ jnp.full(2, x))))) == 2
    assert len(set(contexts(jax.jit(lambda x: x + 1)))) == 5


def with_rule(slope):
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda xs, changes: (xs[0], slope * changes[0]))
    return same


def with_batch_rule(x, slope):
    same = jax.custom_batching.custom_vmap(lambda x: x)
    same.def_vmap(lambda size, batched, xs: (slope * xs, True))
    return same(x)


def root(value, slope=1.0):
    return jax.lax.custom_root(lambda n: n - value, 0.0, lambda f, n: n - f(n), lambda g, y: slope * y / g(1.0))


OPERATIONS = {
    "jit": lambda x, c: jax.jit(lambda x: c * x)(x),
    "scan": lambda x, c: jax.lax.scan(lambda x, _: (c * x, x), x, length=2),
    "length": lambda x, c: jax.lax.scan(lambda x, _: (x * x, None), x, length=int(c))[0],
    "while": lambda x, c: jax.lax.while_loop(lambda x: x < c, lambda x: x + 1, x),
    "cond": lambda x, c: jax.lax.cond(x > 0, lambda: c, lambda: 0.0),
    "checkpoint": lambda x, c: jax.checkpoint(lambda x: c * x)(x),
    "custom_root": lambda x, c: root(c * x),
    "within custom_root": lambda x, c: jax.lax.custom_root(lambda n: n - c, x, lambda f, n: n - f(n), lambda g, y: y),
    "linear solve": lambda x, c: jax.lax.custom_linear_solve(lambda v: c * v, x, lambda _, b: b / c),
    "random": lambda x, c: jax.random.gamma(jax.random.key(int(c)), x),
    "gather": lambda x, c: jnp.full(5, x).at[jnp.arange(int(c))].add(1.0)[jnp.arange(2)],
    "lapack": lambda x, c: jnp.linalg.solve(x * jnp.eye(2), jnp.full(2, c)),
    "device": lambda x, c: jax.device_put(c * x, jax.devices()[0]),
}


@pytest.mark.parametrize("operation", OPERATIONS)
def test_the_digest_sees_into(operation):
    first, again, other = (jax.make_jaxpr(lambda x, c=c: OPERATIONS[operation](x, c))(1.0) for c in (2.0, 2.0, 3.0))
    assert fingerprint(first) == fingerprint(again) != fingerprint(other) and fingerprint(first).complete
    exact = Description()
    assert exact.digest(first) == exact.digest(again) != exact.digest(other) and exact.complete


@pytest.mark.parametrize("ruled", [lambda x, slope: with_rule(slope)(x), with_batch_rule, root])
def test_the_digest_sees_a_users_rule_for_derivatives_or_batches(ruled):
    first, other = (jax.make_jaxpr(lambda x, slope=slope: ruled(x, slope))(1.0) for slope in (2.0, 3.0))
    exact = Description()
    assert exact.digest(first) != exact.digest(other) and exact.complete


def test_the_digest_does_not_trace_our_own_derivative_rules():
    calls = []
    traced = jax.make_jaxpr(lambda x: implicit_root(lambda y, x: calls.append(1) or y - x, x, x))(jnp.ones(1))
    assert Description().digest(traced) and not calls


def test_the_digest_understands_settings_that_are_programs_numbers_and_tuples_and_no_unknown_object():
    holder = Primitive("holder")
    holder.def_abstract_eval(lambda x, **_: x)

    def of(**settings):
        return fingerprint(jax.make_jaxpr(lambda x: holder.bind(x, **settings))(1.0))

    sine, cosine = (jax.make_jaxpr(function)(1.0).jaxpr for function in (jnp.sin, jnp.cos))
    settings = [(sine, (1, ())), (cosine, (1, ())), (sine, (2, ())), (sine, (1, (0,)))]
    found = {of(jaxpr=jaxpr, sizes=sizes) for jaxpr, sizes in settings}
    assert isinstance(sine, Jaxpr) and len(found) == 4 and all(each.complete for each in found)
    assert not of(function=lambda x: x).complete
