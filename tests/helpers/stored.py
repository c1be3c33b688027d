"""Write the fixtures of a format version: ``python stored.py FOLDER``.

Run this with the version's own checkout on PYTHONPATH. It stores whatever that version has.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.sparse

import tuckerlab
from tuckerlab import KroneckerOperator, RoundoffWarning, TooLargeError, Tucker, TuckerSum
from tuckerlab.problems import cookie, transport

CORE = np.arange(6.0).reshape(2, 3)
FACTORS = [np.arange(8.0).reshape(4, 2), np.arange(15.0).reshape(5, 3)]
STIFFNESS = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
MASS = (4 * np.eye(4) + np.eye(4, k=1) + np.eye(4, k=-1)) / 6


def objects():
    x = Tucker(CORE, FACTORS)
    single = Tucker(np.array([[1j]], "c8"), [np.ones((n, 1), "c8") for n in x.shape])
    operator = KroneckerOperator([[STIFFNESS, None], [None, scipy.sparse.eye_array(5)]])
    problem = cookie.CookieProblem.assemble(1, 0.25)
    found = {
        "tensor": x,
        "single": single,
        "sum": x - x + 2 * (single + x),
        "rounded": (x + x).round(1e-12, method="direct"),
        "operator": operator,
        "solution": tuckerlab.gmres(operator, x, tol=1e-9, rng=0),
        "warning": RoundoffWarning("terms cancel"),
        "transport": transport.Transport(cells=4),
        "cookie": problem,
        "sampled": problem.solve([1, 2, 3, 4], tol=1e-8, rng=0).x,
    }
    try:
        (x + x).round(method="lazy", max_bytes=1)
    except TooLargeError as error:
        found["error"] = error
    if hasattr(tuckerlab, "TuckerProduct"):
        wide = Tucker(np.ones((14, 14)), [np.ones((n, 14)) for n in x.shape])
        narrow = x.astype(np.float32)
        found["product"] = (x - 2) * (x * x)
        found["sum of products"] = x * x - 2 * x + (x + 1) ** 3
        found["unformed product"] = (wide * wide).ttm(STIFFNESS, 0)
        found["single product"] = (narrow * narrow).ttm(np.eye(4, dtype="f4")[::-1], 0)
        found["inverse"] = tuckerlab.kronecker_sum_inverse([STIFFNESS, None], 1.0)
    if hasattr(found.get("inverse"), "with_shift"):
        matrices, mass = [STIFFNESS, np.diag(np.arange(5.0))], [MASS, 2 * np.eye(5)]
        found["inverse with mass"] = tuckerlab.kronecker_sum_inverse(matrices, 1.0, mass=mass)
    if hasattr(tuckerlab, "TuckerArray"):
        cells = tuckerlab.TuckerArray([x, x + 2 * single, wide])
        found["array"] = cells.ttm(np.eye(3, k=1), 0) - cells
        huge = Tucker(np.ones((24, 24)), [np.ones((n, 24)) for n in x.shape])
        found["array with a product"] = tuckerlab.TuckerArray([x, huge * huge])
    if hasattr(tuckerlab, "solve_ivp"):
        found["scaled operator"] = 2j * operator - operator
        found["trajectory"] = tuckerlab.solve_ivp(lambda t, y: x, (0, 1), x, t_eval=[0, 1])
    return found


if __name__ == "__main__":
    folder, stored = Path(sys.argv[1]), objects()
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    for ending in ".npz", ".mat":
        tuckerlab.save(folder / f"tensor{ending}", stored["tensor"])
        tuckerlab.save(folder / f"sum{ending}", TuckerSum(stored["sum"].terms[1:3], [-1, 2]))
    if "array" in stored:
        tuckerlab.save(folder / "array.npz", stored["array"])
