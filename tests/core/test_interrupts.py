"""Ctrl-C ends the wait for a compiled program, and the process goes on, or ends, while that program still runs."""

import os
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import pytest

from jaxdyn._core.interrupts import DaemonPool, interruptible

# Each of these programs would run for hours. The child interrupts itself once the program is under way.
PRELUDE = """
import atexit, os, signal, sys, threading
import jax, jax.numpy as jnp, jaxdyn as jd

signal.signal(signal.SIGINT, signal.default_int_handler)
atexit.register(print, "atexit ran")
notes = open("notes.txt", "w")
notes.write("unflushed")

class Ricker(jd.Model):
    r: float = 3.0
    discrete = True
    def step(self, t, n):
        return n * jnp.exp(self.r * (1 - n))

def simulate(length):
    return jd.simulate(Ricker(), jnp.full(5000, 0.5), [0, length], max_steps=2**30).steps

def spin(model):
    return {"x": jax.lax.fori_loop(0, model.r.astype(int), lambda i, x: jnp.sin(x) + 1, jnp.ones(5000))[0]}

def sweep(length):
    return jd.sweep(spin, Ricker(), {"r": [length]}, progress=False).r.values[0]

def interrupted(call):
    call(1)
    threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]).start()
    call(10**9)
"""


def run_script(text, folder):
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", PRELUDE + text]
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=60)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("call", ["simulate", "sweep"])
def test_ctrl_c_ends_a_script_and_nothing_is_lost(call, tmp_path):
    done = run_script(f"interrupted({call})", tmp_path)
    assert done.returncode == -signal.SIGINT and done.stderr.endswith("KeyboardInterrupt\n")
    assert done.stdout == "atexit ran\n" and (tmp_path / "notes.txt").read_text() == "unflushed"


@pytest.mark.skipif(os.name != "posix" or (os.cpu_count() or 1) < 2, reason="needs signals, and a core for each run")
def test_a_session_goes_on_after_ctrl_c(tmp_path):
    script = "try: interrupted(simulate)\nexcept KeyboardInterrupt: print(simulate(7))\nsys.exit(3)"
    done = run_script(script, tmp_path)
    assert (done.returncode, done.stdout) == (3, "7\natexit ran\n")


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_call_that_never_polls_is_left_behind():
    release, ended = threading.Event(), threading.Event()

    def stubborn():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        release.wait()
        ended.set()

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            interruptible(stubborn)
        assert interruptible(int, "12") == 12 and not ended.is_set()
    finally:
        release.set()
        signal.signal(signal.SIGINT, before)


def test_a_job_has_the_callers_precision_and_its_errors_reach_the_caller():
    with jax.enable_x64(False):
        assert interruptible(jnp.zeros, 1).dtype == jnp.float32
    assert interruptible(jnp.zeros, 1).dtype == jnp.float64
    with pytest.raises(ZeroDivisionError):
        interruptible(divmod, 1, 0)


def test_a_pool_drops_the_jobs_that_have_not_begun():
    began, release = threading.Event(), threading.Event()
    pool = DaemonPool()
    first, second = pool.submit(lambda: (began.set(), release.wait())[1]), pool.submit(int)
    began.wait()
    pool.shutdown(wait=False, cancel_futures=True)
    release.set()
    pool.shutdown(cancel_futures=True)
    assert first.result() is True and second.cancelled()
