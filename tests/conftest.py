import contextlib
import os
from pathlib import Path

import numpy as np
import pytest
from browser import CHROMIUM, chromium
from engines import without_numba
from hypothesis import settings

# Importing this script in search of doctests would run it, and it writes a file.
collect_ignore = ["helpers/user_script.py"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_itemcollected(item):
    if "browser" in getattr(item, "fixturenames", ()):
        item.add_marker(pytest.mark.browser)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def outside_data():
    folder = os.environ.get("TUCKERLAB_TEST_DATA")
    if not folder:
        pytest.skip("set TUCKERLAB_TEST_DATA to the folder of published test data")
    return Path(folder)


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        give_up = pytest.fail if os.environ.get("TUCKERLAB_REQUIRE_BROWSER") else pytest.skip
        give_up("the browser tests need chromium on PATH")
    with chromium() as running:
        yield running


@pytest.fixture(scope="module", params=["compiled", "numpy"])
def both_engines(request):
    """Run a module's tests with the compiled kernels, and again as if Numba were missing."""
    with without_numba() if request.param == "numpy" else contextlib.nullcontext():
        yield
