"""One function per figure: parameters in, a tidy DataFrame out."""

from .claims import claims_table
from .cookie import cookie_benchmark, cookie_fields, cookie_mesh, cookie_timings
from .hard_sums import oversampling_effect, reliability
from .speed import benchmark, benchmark_targets, small_benchmark
from .sums import cancellation_timings, eager_ranks, exponents, low_rank_timings, scaling
from .transport import transport_convergence, transport_snapshots
from .transport_speed import cubic_baselines, transport_benchmark, transport_speedup

__all__ = [
    "benchmark",
    "benchmark_targets",
    "cancellation_timings",
    "claims_table",
    "cookie_benchmark",
    "cookie_fields",
    "cookie_mesh",
    "cookie_timings",
    "cubic_baselines",
    "eager_ranks",
    "exponents",
    "low_rank_timings",
    "oversampling_effect",
    "reliability",
    "scaling",
    "small_benchmark",
    "transport_benchmark",
    "transport_convergence",
    "transport_snapshots",
    "transport_speedup",
]
