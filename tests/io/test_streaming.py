import os
import signal
import subprocess
import sys
import tracemalloc

import dask.bag
import numpy as np
import pytest
from distributed import Client, LocalCluster
from reference import dense, dense_sum, error

from tuckerlab import RoundoffWarning, Tucker, load, round_sum, save, stream_sum
from tuckerlab.cli import files, main
from tuckerlab.io import streaming
from tuckerlab.problems.hard import hard_sum
from tuckerlab.problems.synthetic import decaying_sum, low_rank_sum

pytestmark = pytest.mark.slow

TERMS, WEIGHTS = decaying_sum(24, n=50, rank=3, rng=0), np.linspace(-1, 2, 24)


def write(folder, terms):
    folder.mkdir(exist_ok=True)
    for index, term in enumerate(terms):
        save(folder / f"t{index}.npz", term)
    return folder


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as c,
    ):
        yield c


@pytest.mark.parametrize("where", ["files", "files on workers", "bag", "bag on workers"])
def test_split_sum_is_the_adaptive_sum(tmp_path, monkeypatch, client, where):
    monkeypatch.setattr(streaming, "_PART_BYTES", 60_000)
    bag = dask.bag.from_sequence([*TERMS, None], partition_size=4).filter(lambda x: x is not None)
    source = write(tmp_path, TERMS) if "files" in where else bag
    z = stream_sum(source, WEIGHTS, client=client if "workers" in where else None, tol=1e-4, rng=3)
    assert error(z, dense_sum(TERMS, WEIGHTS)) <= 1e-4
    assert error(z, dense(round_sum(TERMS, WEIGHTS, tol=1e-4, method="adaptive", rng=3))) < 1e-9


@pytest.mark.parametrize("family", ["cancellation", "flat tail", "complex", "float32"])
def test_promise_and_dtype_hold_across_parts(tmp_path, client, family):
    terms = hard_sum(family, 1e-5, 0, order=3)
    if family == "complex":
        terms[:8] = [Tucker(x.core.real, [f.real for f in x.factors]) for x in terms[:8]]
    z = stream_sum(write(tmp_path, terms), client=client, tol=1e-5, rng=0)
    assert z.dtype == terms[-1].dtype and error(z, dense_sum(terms)) <= 1e-5


def test_a_worker_killed_in_mid_run_changes_nothing(tmp_path, client):
    parts, mark = [TERMS[at : at + 3] for at in range(0, 24, 3)], tmp_path / "killed"

    def fetch(index):
        # The third visit to this part is in the second sketch, with others already done.
        if index == 5:
            with open(mark, "a") as visits:
                visits.write("x")
            if mark.read_text() == "xxx":
                os.kill(os.getpid(), signal.SIGKILL)
        return parts[index]

    before = set(client.run(os.getpid).values())
    bag = dask.bag.from_sequence(range(8), npartitions=8).map(fetch).flatten()
    z = stream_sum(bag, WEIGHTS, client=client, rng=0)
    client.wait_for_workers(2, timeout=60)
    assert len(before - set(client.run(os.getpid).values())) == 1
    assert error(z, dense_sum(TERMS, WEIGHTS)) <= 1e-6


def test_memory_does_not_grow_with_the_number_of_files(tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_PART_BYTES", 10**6)
    terms, peaks = low_rank_sum(400, n=2000, order=3, rng=0), []
    for count in (40, 400):
        folder = write(tmp_path / str(count), terms[:count])
        tracemalloc.start()
        assert stream_sum(folder, rng=0).ranks == (10, 10, 10)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_cancellation_warns_and_changing_terms_are_refused(tmp_path):
    with pytest.warns(RoundoffWarning):
        assert stream_sum(write(tmp_path, [TERMS[0], -TERMS[0]])).norm() == 0
    unseeded = dask.bag.from_sequence(range(3)).map(lambda _: decaying_sum(1, n=9)[0])
    with pytest.raises(ValueError, match="changed between passes"):
        stream_sum(unseeded)


@pytest.mark.parametrize("flag", ["--workers", "--scheduler"])
def test_command_line(tmp_path, client, flag):
    folder, out = write(tmp_path / "in", TERMS), tmp_path / "z.npz"
    value = "2" if flag == "--workers" else client.scheduler.address
    command = [sys.executable, "-m", "tuckerlab", "sum", folder, "-o", out, flag, value, "--force"]
    subprocess.run(command, check=True)
    assert error(load(out), dense_sum(TERMS)) <= 1e-6
    (folder / "t3.npz").write_text("cut")
    failed = subprocess.run(command, capture_output=True, text=True)
    assert failed.returncode == 2 and "t3.npz" in failed.stderr and "Traceback" not in failed.stderr


@pytest.mark.parametrize("change", ["sign", "direction", "slight", "shape", "count"])
def test_terms_that_change_but_keep_their_norm_are_refused(change):
    x, visits = TERMS[0], []
    later = {
        "sign": [-x],
        "direction": [Tucker(x.core, [factor[::-1] for factor in x.factors])],
        "slight": [Tucker(x.core + 1e-9 * x.core[::-1], x.factors)],
        "shape": [x.ttm(np.eye(51, 50), 0)],
        "count": [x, 0 * x],
    }[change]

    def fetch(_):
        visits.append(None)
        return [x] if len(visits) <= 2 else later  # after the survey and the first sketch

    with pytest.raises(ValueError, match="changed between passes"):
        stream_sum(dask.bag.from_sequence([0]).map(fetch).flatten())


def test_a_persisted_bag_is_summed_on_its_cluster(client):
    bag = client.persist(dask.bag.from_sequence(TERMS, npartitions=3))
    assert error(stream_sum(bag, WEIGHTS), dense_sum(TERMS, WEIGHTS)) <= 1e-6


def test_compressed_files_are_held_by_their_size_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_PART_BYTES", 2 * 10**6)
    monkeypatch.setattr(files, "_IN_MEMORY_BYTES", 2 * 10**6)
    factors, peaks = np.array([np.eye(2000, 4)] * 3), []  # 190 kB, and under 1 kB in a file
    for count in (20, 100):
        (folder := tmp_path / str(count)).mkdir()
        for index in range(count):
            np.savez_compressed(folder / f"t{index}", core=np.ones((4, 4, 4)), factors=factors)
        tracemalloc.start()
        assert main(["sum", str(folder), "-o", f"{folder}.npz", "--seed", "0"]) == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert load(f"{folder}.npz").norm() == pytest.approx(8 * count)
    assert peaks[1] < 1.3 * peaks[0]


def test_a_bag_of_futures_is_summed_on_the_active_cluster(client):
    with client.as_current():
        bag = dask.bag.from_delayed(futures := client.scatter([TERMS[:10], TERMS[10:]]))
        assert error(stream_sum(bag, WEIGHTS), dense_sum(TERMS, WEIGHTS)) <= 1e-6
    assert len(futures) == 2
