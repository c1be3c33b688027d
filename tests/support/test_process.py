"""What belongs to the whole process is left as it was: BLAS threads, warnings, the console."""

import io
import signal
import subprocess
import sys
import textwrap
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from unittest import mock

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

from tuckerlab import KroneckerOperator, gmres, load, relative_error, round_sum, save
from tuckerlab._support import threads
from tuckerlab._support.memory import reuse_freed_memory
from tuckerlab.cli import main
from tuckerlab.experiments.measure import measure_sum
from tuckerlab.problems.synthetic import low_rank_sum

TERMS = low_rank_sum(10, n=40, order=3, rank=3, rng=0)


@pytest.fixture
def blas():
    """Give BLAS two threads, and return a function that reads its settings."""
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers

    def counts():
        return {library.get_num_threads() for library in libraries}

    limits = threadpool_limits(2, "blas")
    for library in libraries:  # as in a process that has set nothing yet
        getattr(library, "clear_controlling_thread", lambda: None)()
    if counts() != {2}:
        pytest.skip("this BLAS cannot run on two threads")
    yield counts
    limits.restore_original_limits()


def sketched(seed=0):
    return round_sum(TERMS, method="adaptive", rng=seed)


def test_threads_are_restored_after_sums_that_overlap(blas):
    assert threads.on_one_blas_thread(blas) == {1}
    with ThreadPoolExecutor(3) as pool:
        futures = [pool.submit(sketched, seed) for seed in range(30)]
        while not all(future.done() for future in futures):
            sketched()
    assert blas() == {2}


def test_the_users_limit_works_in_any_thread(blas):
    def limited():
        with threadpool_limits(1):
            sketched()
            return blas()

    for _ in range(2):
        sketched()
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(limited).result() == {1}
        assert (blas(), limited(), blas()) == ({2}, {1}, {2})


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_threads_are_restored_wherever_ctrl_c_strikes(blas, rng):
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for delay in rng.uniform(1e-5, 3e-4, 2000):
            with suppress(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, delay)
                for _ in range(100):
                    threads.on_one_blas_thread(int)
                signal.setitimer(signal.ITIMER_REAL, 0)
            assert blas() == {2}
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def small_solve():
    a = 3 * np.eye(40) - np.eye(40, k=1)
    return gmres(KroneckerOperator([[a, None, None], [None, a, None]]), TERMS[0], tol=1e-2)


def test_small_work_never_switches_threads():
    with mock.patch.object(threads, "_blas_libraries", side_effect=AssertionError):
        assert small_solve().converged
        assert round_sum(TERMS[:2]).inner(TERMS[0]) != 0


def test_no_call_swaps_the_warning_filters(tmp_path):
    def work():
        save(tmp_path / "x.mat", TERMS)
        small_solve()
        measure_sum([TERMS[0], -TERMS[0]], "lazy")
        load(tmp_path / "x.mat")
        return main(["sum", str(tmp_path / "x.mat"), "-o", str(tmp_path / "z.npz"), "--force"])

    work()  # imports and compiling may
    filters, swaps = list(warnings.filters), []
    enter = warnings.catch_warnings.__enter__

    def record(self):
        swaps.append(threading.current_thread() is threading.main_thread())
        return enter(self)

    with mock.patch.object(warnings.catch_warnings, "__enter__", record):
        assert work() == 0
    assert not any(swaps) and warnings.filters == filters


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_any_name_is_printed_on_any_console(tmp_path, monkeypatch, encoding):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), encoding))
    monkeypatch.setattr(sys, "stderr", console)
    save("x.npz", TERMS[0])
    commands = [
        "sum x.npz -o σ.npz",
        "info σ.npz",
        "info σ.npz --json",
        "notebooks σ",
        "info σσ.npz",
    ]
    for command, status in zip(commands, [0, 0, 0, 0, 2]):
        start = console.tell()
        assert main(command.split()) == status
        console.seek(start)
        assert "\\u03c3" in console.read()


def test_importing_changes_nothing_in_the_process():
    code = """
    import gc, os, sys, threading, tracemalloc, warnings
    import numpy as np, scipy.linalg, scipy.sparse.linalg
    def state():
        return list(warnings.filters), np.geterr(), gc.isenabled(), dict(os.environ), [*sys.path]
    before, forks = state(), []
    os.register_at_fork = lambda **hooks: forks.append(sys._getframe(1).f_globals["__name__"])
    tracemalloc.start()
    import tuckerlab
    assert state() == before and threading.active_count() == 1
    assert not [name for name in forks if name.startswith("tuckerlab")]
    assert tuckerlab._support.memory.reuse_freed_memory.cache_info().misses == 0
    assert tracemalloc.get_traced_memory()[1] < 2**24
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(code)], check=True)


@pytest.mark.parametrize("failure", [OSError, TypeError])
def test_sums_run_where_there_is_no_c_library_to_call(failure):
    terms = low_rank_sum(5, n=30, rng=0)
    reuse_freed_memory.cache_clear()
    with mock.patch("ctypes.CDLL", side_effect=failure) as library:
        reuse_freed_memory()
    z = round_sum(terms, method="krp", rng=0)
    assert library.called and relative_error(terms, z) < 1e-6
