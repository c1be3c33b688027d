"""The compiled kernels in other processes: from the cache, after a fork, and where Numba fails."""

import os
import signal
import subprocess
import sys
import textwrap
import threading

import pytest

from tuckerlab._support.threads import run_on_threads
from tuckerlab.kernels import compiled

START = """
import gc, sys, warnings
import numpy as np
import tuckerlab
from tuckerlab.kernels import compiled
from tuckerlab.problems.synthetic import decaying_sum
terms = decaying_sum(3, n=20, rank=2, rng=0)
expected = sum(x.to_dense() for x in terms)
def check():
    assert np.allclose(tuckerlab.round_sum(terms, tol=1e-12).to_dense(), expected)
    assert np.isclose(sum(terms).norm() ** 2, sum(terms).inner(sum(terms)))
"""


def run(code, **environment):
    """Run `code` in a new interpreter, and return the lines of its standard error."""
    done = subprocess.run(
        [sys.executable, "-c", START + textwrap.dedent(code)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stderr.splitlines()


@pytest.mark.slow
def test_only_the_first_process_compiles_and_says_so_in_one_line(tmp_path):
    code = """
    filters = list(warnings.filters)
    assert "numba" not in sys.modules
    check()
    assert compiled.load() and warnings.filters == filters and gc.isenabled()
    """
    (line,) = run(code, NUMBA_CACHE_DIR=str(tmp_path))
    assert "compiling" in line and "once" in line
    assert run(code, NUMBA_CACHE_DIR=str(tmp_path)) == []

    for path in tmp_path.rglob("*.nb[ic]"):  # as after a crash
        path.write_bytes(path.read_bytes()[:40])
    (line,) = run(code, NUMBA_CACHE_DIR=str(tmp_path))
    assert "compiling" in line
    assert run(code, NUMBA_CACHE_DIR=str(tmp_path)) == []


@pytest.mark.slow
def test_with_no_writable_folder_it_compiles_in_memory():
    code = """
    import tempfile
    def refuse(*args, **kwargs):
        raise PermissionError("read-only file system")
    tempfile.TemporaryFile = refuse  # how Numba tries a folder; permissions would not stop root
    check()
    assert compiled.load()
    """
    (line,) = run(code)
    assert "NUMBA_CACHE_DIR" in line


def test_numpy_serves_where_numba_is_missing_or_switched_off():
    check = "check(); assert compiled.load() is None"
    assert run(f"sys.modules['numba'] = None; {check}") == []
    assert run(check, NUMBA_DISABLE_JIT="1") == []


def test_numpy_serves_and_says_so_where_numba_is_broken():
    (line,) = run("import numba; numba.njit = None; check(); assert compiled.load() is None")
    assert "NumPy" in line


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
def test_batches_run_before_and_after_a_fork_and_leave_no_thread():
    compiled.load()
    code = """
    import multiprocessing, threading
    def batch(_):
        return tuckerlab.round_sums([terms] * 2000)[-1].core.tobytes()
    assert compiled.load().threads == 3
    before = batch(0)
    assert threading.active_count() == 1
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map(batch, range(2)) == [before] * 2
    """
    run(code, NUMBA_NUM_THREADS="3")


@pytest.mark.slow
def test_dask_workers_use_the_kernel():
    from distributed import Client

    from tuckerlab.problems.synthetic import decaying_sum

    def work(terms):
        return sum(terms).round(), compiled.load() is not None

    terms = decaying_sum(3, n=20, rank=2, rng=0)
    with Client(n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        z, is_compiled = client.submit(work, terms).result()
    assert is_compiled and (z.core == sum(terms).round().core).all()


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ValueError])
def test_a_failure_in_any_thread_ends_the_batch(failure):
    seen, before = [], set(threading.enumerate())

    def work(item):
        seen.append(item)
        if item == 5:
            raise failure
        threading.Event().wait(0.001)

    with pytest.raises(failure):
        run_on_threads(work, range(10_000), 3)
    assert len(seen) < 10_000 and set(threading.enumerate()) <= before


@pytest.mark.slow
@pytest.mark.parametrize("module", ["numba.core.types", "numba.np.arrayobj"])
def test_ctrl_c_while_numba_loads_leaves_later_sums_compiled(module):
    code = f"""
    import signal
    class Interrupter:
        def find_spec(self, name, *_):
            if name == {module!r}:
                sys.meta_path.remove(self)
                signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.meta_path.insert(0, Interrupter())
    try:
        check()
        sys.exit("no interrupt came")
    except KeyboardInterrupt:
        check()
    assert compiled.load() is not None and gc.isenabled()
    """
    assert not [line for line in run(code) if "compiling" not in line]


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="this system has no interval timer")
@pytest.mark.parametrize("raised", ["KeyboardInterrupt", "SystemExit"])
def test_a_signal_in_a_loop_of_small_sums_raises_what_its_handler_does(raised):
    code = f"""
    import signal
    def handler(*_):
        raise {raised}
    signal.signal(signal.SIGALRM, handler)
    x, y = decaying_sum(2, n=100, rank=8, rng=0)
    a, b = decaying_sum(2, n=2000, rank=3, rng=0)
    calls = (x + y).round, (x + y).norm, (a * b).round, lambda: tuckerlab.round_sums([x + y] * 9)
    for call in calls:
        call()
        for trial in range(100):
            try:
                signal.setitimer(signal.ITIMER_REAL, 0.001 + 1e-5 * trial)
                for _ in range(10_000):
                    call()
            except {raised}:
                continue
            sys.exit("the signal was lost")
    check()
    """
    assert not [line for line in run(code) if "compiling" not in line]


@pytest.mark.slow
@pytest.mark.parametrize("system", ["", "del time.CLOCK_MONOTONIC"], ids=["posix", "other"])
def test_the_kernels_clock_keeps_time(system):
    code = f"""
    import time, numba
    {system}
    from tuckerlab.kernels.compiled.loops import seconds
    read = numba.njit(lambda: seconds())
    read()
    start, first = time.perf_counter(), read()
    time.sleep(0.01)
    assert 0.009 < read() - first <= time.perf_counter() - start
    """
    assert run(code) == []
