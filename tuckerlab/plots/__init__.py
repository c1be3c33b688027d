"""One function per figure: a DataFrame in, a HoloViews object out.

`figure1` to `figure6` draw as the paper does; the others add our own panels and methods. In
JupyterLab each result shows as an interactive plot, and `png` gives a static one.
"""

from . import style
from .cookie import cookie, cookie_fields, cookie_mesh
from .paper import figure1, figure2, figure3, figure4, figure5, figure6
from .solvers import drift, shock_tube, solution_slice
from .static import png
from .studies import benchmark, oversampling, reliability, scaling
from .sums import cancellation, eager_ranks, images, low_rank
from .transport import cubic_baselines, phase_space, transport_convergence, transport_speedup

vars(style)["png"] = png  # Pickles from the first release look for it there.

__all__ = [
    "benchmark",
    "cancellation",
    "cookie",
    "cookie_fields",
    "cookie_mesh",
    "cubic_baselines",
    "drift",
    "eager_ranks",
    "figure1",
    "figure2",
    "figure3",
    "figure4",
    "figure5",
    "figure6",
    "images",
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
]
