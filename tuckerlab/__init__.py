"""Fast, reliable sums of Tucker tensors, after Smith et al. (2026).

Start with `round_sum`, or with the guide in ``docs/guide/sums.md``. An installed package has that
folder under ``_bundled``, beside this file. ``tuckerlab notebooks`` copies out worked examples.
"""

from .tensors import interface as _interface  # noqa: F401  (It must come first; see its end.)

# isort: split
from ._support.memory import TooLargeError
from ._support.messages import RoundoffWarning
from .arrays.array import TuckerArray
from .evaluation.rounding import relative_error, round_sum, round_sums
from .functions.sampling import elementwise
from .io.streaming import stream_sum
from .io.tensors import load, save
from .solvers.gmres import Iteration, Solution, gmres
from .solvers.inverse import kronecker_sum_inverse
from .solvers.ivp import Trajectory, solve_ivp
from .solvers.operators import KroneckerOperator
from .tensors import pickles as _pickles
from .tensors.concatenation import concatenate
from .tensors.tree import TuckerProduct, TuckerSum
from .tensors.tucker import SumInfo, Tucker

__version__ = "0.3.0"

__all__ = [
    "Iteration",
    "KroneckerOperator",
    "RoundoffWarning",
    "Solution",
    "SumInfo",
    "TooLargeError",
    "Trajectory",
    "Tucker",
    "TuckerArray",
    "TuckerProduct",
    "TuckerSum",
    "concatenate",
    "elementwise",
    "gmres",
    "kronecker_sum_inverse",
    "load",
    "relative_error",
    "round_sum",
    "round_sums",
    "save",
    "solve_ivp",
    "stream_sum",
]

_pickles.register_moved_classes()
