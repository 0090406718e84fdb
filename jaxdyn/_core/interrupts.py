"""Answering Ctrl-C while XLA compiles or runs a program.

Python handles a signal only in its main thread, and only between calls of native code. A compiled program cannot be
stopped from outside. So another thread makes the call, and Ctrl-C ends the wait for it. The abandoned program runs on
until it ends or the process does.
"""

import atexit
import concurrent.futures
import contextlib
import ctypes
import functools
import gc
import io
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.backend

T = TypeVar("T")

_SECONDS_BETWEEN_POLLS = 0.1  # a wait with no end misses a signal that the system hands to another thread
_SECONDS_OF_GRACE = 0.5  # at exit, for abandoned work to end by itself

_abandoned: list[threading.Thread] = []


class DaemonPool(concurrent.futures.Executor):
    """Threads that Ctrl-C does not wait for. A `ThreadPoolExecutor` holds up the end of the process until it is idle.

    A job runs with the precision and the default device of the thread that submitted it.
    """

    def __init__(self, threads: int = 1, name: str = "jaxdyn") -> None:
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._cancelled = False
        self._threads = [threading.Thread(target=self._work, name=name, daemon=True) for _ in range(threads)]
        for thread in self._threads:
            thread.start()

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> concurrent.futures.Future[T]:
        future: concurrent.futures.Future[T] = concurrent.futures.Future()
        call = functools.partial(fn, *args, **kwargs)
        self._jobs.put(functools.partial(self._run, future, call, jax.enable_x64.value, jax.default_device.value))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._cancelled = cancel_futures
        for _ in self._threads:
            self._jobs.put(None)
        try:
            for thread in self._threads if wait else ():
                thread.join()
        finally:
            if sys.exception() is not None:
                _abandon(self._threads)

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        interrupted = isinstance(error, KeyboardInterrupt)
        self.shutdown(wait=not interrupted, cancel_futures=interrupted)

    def _work(self) -> None:
        while (job := self._jobs.get()) is not None:
            job()
            del job  # it holds the arguments and the result, which may be large

    def _run(self, future: concurrent.futures.Future, call: Callable[[], Any], x64: bool, device: Any) -> None:
        if self._cancelled:
            future.cancel()
        if not future.set_running_or_notify_cancel():
            return
        try:
            with jax.enable_x64(x64), jax.default_device(device):
                result = call()
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(result)


_idle: list[DaemonPool] = []  # starting a thread for each call would cost more than a short call does
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def interruptible(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, with its arrays ready. Ctrl-C raises `KeyboardInterrupt` at once, whatever the call does."""
    if threading.current_thread() is not threading.main_thread():
        return function(*args)
    worker = _idle.pop() if _idle else DaemonPool()
    try:
        future = worker.submit(function, *args)
        # XLA runs some programs within the call, and leaves the others to threads of its own. So there are two waits.
        _wait_for(future)
        if future.exception() is None:
            jax.block_until_ready(future.result())
    except BaseException:  # a handler of signals may raise anything
        if isinstance(function, jax.stages.Compiled):
            # It does not call Python, so it may still run at exit. Its thread stays, unused: XLA queues the programs
            # of a thread by its id, which a new thread would inherit.
            _abandon([])
        else:
            worker.shutdown(wait=False, cancel_futures=True)
        raise
    _idle.append(worker)
    return future.result()


def _wait_for(future: concurrent.futures.Future) -> None:
    done = threading.Lock()  # cheaper than an `Event`
    done.acquire()
    future.add_done_callback(lambda _: done.release())
    while not done.acquire(timeout=_SECONDS_BETWEEN_POLLS):
        pass


def _abandon(threads: list[threading.Thread]) -> None:
    """Let the process end while these threads, or XLA's own, are still at work."""
    _abandoned[:] = [thread for thread in (*_abandoned, *threads) if thread.is_alive()]
    # Freeing a backend waits for its programs, and JAX frees them all at exit. An extra reference prevents that.
    for backend in jax.extend.backend.backends().values():
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(backend))
    atexit.unregister(_at_exit)
    atexit.register(_at_exit)  # the last to be registered runs first


def _at_exit() -> None:
    """Skip Python's teardown if it is unsafe: it kills a thread that returns from XLA, and the process then aborts.

    The exit code of a script cannot be read here, so the process then ends as one that Ctrl-C has stopped.
    """
    atexit.unregister(_at_exit)
    _flush_open_files()  # abandoned work keeps a script's variables alive, so the teardown would not close its files
    uncaught = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    if uncaught or not _end_soon(_abandoned):
        atexit._run_exitfuncs()
        _flush_open_files()
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)


def _end_soon(threads: list[threading.Thread]) -> bool:
    deadline = time.monotonic() + _SECONDS_OF_GRACE
    for thread in threads:
        thread.join(max(0.0, deadline - time.monotonic()))
    return not any(thread.is_alive() for thread in threads)


def _flush_open_files() -> None:
    for each in gc.get_objects():
        if type(each) in (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom):
            with contextlib.suppress(OSError, ValueError):  # the file may be closed
                each.flush()
