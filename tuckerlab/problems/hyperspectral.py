"""The real data set of the quickstart."""

from __future__ import annotations

import numpy as np

from .._support.files import bundled
from . import Array


def indian_pines() -> Array:
    """Return 40 × 40 pixels and 200 bands of the AVIRIS Indian Pines scene.

    By Baumgardner, Biehl and Landgrebe (2015), doi:10.4231/R7RX991C, under CC BY 3.0.

    >>> indian_pines().shape
    (40, 40, 200)
    """
    with np.load(bundled("data/indian_pines_crop.npz")) as archive:
        return np.asarray(archive["cube"])
