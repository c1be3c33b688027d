"""The plots of the notebook on plasmas. A *history* has a row of diagnostics per time."""

from __future__ import annotations

from typing import Any

import holoviews as hv
import pandas as pd

from .panels import COLOURS, EXACT, curves_by_case, grid, image_panel, limits, panel
from .solvers import drift


def landau_damping(history: pd.DataFrame) -> Any:
    """Plot ``field`` energy beside its ``theory``, and ``mass_drift`` and ``energy_drift``."""
    theory = _over_time(history, {"theory": "linear theory"}, (EXACT,))
    return grid([_field_energy(history, theory), _drift(history)])


def two_streams(frames: pd.DataFrame, history: pd.DataFrame) -> Any:
    """Plot ``f`` over ``x`` and ``vx`` by ``time``, and a history with ``rank_xy``, ``rank_z``."""
    pictures = []
    for time, frame in frames.groupby("time"):
        values = frame.pivot_table("f", "vx", "x")
        data = values.columns, values.index, values.to_numpy()
        image = hv.Image(data, ["x", ("vx", "velocity vx")], "f", rtol=1e-2)
        pictures.append(image_panel(image, f"f(x, vx) at t = {time:.3g}"))
    names = {"rank_xy": "rank along vx or vy", "rank_z": "rank along vz"}
    layers, span = _over_time(history, names, COLOURS[3:]), limits(history["rank_xy"], False)
    ranks = panel(layers, "Largest ranks of the cells", "time t", "rank", ylim=span)
    return grid([*pictures, _field_energy(history, []), ranks, _drift(history)], columns=3)


def _by_case(history: pd.DataFrame, names: dict[str, str], value: str) -> pd.DataFrame:
    """Return some columns as cases with these `names`, in one column of the name `value`."""
    return history.melt("time", list(names), "case", value).replace({"case": names})


def _over_time(history: pd.DataFrame, names: dict[str, str], colours: tuple[str, ...]) -> list[Any]:
    return curves_by_case(_by_case(history, names, "value"), "time", "value", colours)


def _field_energy(history: pd.DataFrame, guides: list[Any]) -> Any:
    layers = [*_over_time(history, {"field": "electric field"}, COLOURS[2:]), *guides]
    options = {"logy": True, "ylim": limits(history["field"], True)}
    return panel(layers, "Energy of the electric field", "time t", "energy", **options)


def _drift(history: pd.DataFrame) -> Any:
    names = {"mass_drift": "total mass", "energy_drift": "total energy"}
    return drift(_by_case(history, names, "drift"), "Drift of the totals")
