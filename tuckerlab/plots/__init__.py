"""One function per figure: a DataFrame in, a HoloViews object out.

`figure1` to `figure6` draw as the paper does; the others add our own panels and methods. In
JupyterLab each result shows as an interactive plot, and `png` gives a static one.
"""

from .display import png
from .paper import figure1, figure2, figure3, figure4, figure5, figure6
from .plasma import landau_damping, two_streams
from .solvers import (
    cookie,
    cookie_fields,
    cookie_mesh,
    cubic_baselines,
    drift,
    energy_convergence,
    phase_space,
    shock_tube,
    solution_slice,
    transport_convergence,
    transport_speedup,
)
from .sums import (
    benchmark,
    cancellation,
    eager_ranks,
    images,
    low_rank,
    oversampling,
    reliability,
    scaling,
)

__all__ = [
    "benchmark",
    "cancellation",
    "cookie",
    "cookie_fields",
    "cookie_mesh",
    "cubic_baselines",
    "drift",
    "eager_ranks",
    "energy_convergence",
    "figure1",
    "figure2",
    "figure3",
    "figure4",
    "figure5",
    "figure6",
    "images",
    "landau_damping",
    "low_rank",
    "oversampling",
    "phase_space",
    "png",
    "reliability",
    "scaling",
    "shock_tube",
    "solution_slice",
    "transport_convergence",
    "transport_speedup",
    "two_streams",
]
