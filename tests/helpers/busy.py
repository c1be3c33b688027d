"""Keep cores busy with other processes."""

import contextlib
import subprocess
import sys

BUSY_FOR_A_MINUTE = "import time\nend = time.time() + 60\nwhile time.time() < end: pass"


@contextlib.contextmanager
def busy_cores(count):
    loads = [subprocess.Popen([sys.executable, "-c", BUSY_FOR_A_MINUTE]) for _ in range(count)]
    try:
        yield
    finally:
        for load in loads:
            load.kill()
            load.wait()
