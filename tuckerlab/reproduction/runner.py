"""Run notebooks through papermill."""

from __future__ import annotations

import ast
import logging
import sys
import tempfile
import tomllib
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from time import perf_counter
from typing import Any

import nbformat
import papermill
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager

from .._support.files import bundled, write_file
from .._support.messages import say
from ..experiments.environment import environment, was_busy
from ..kernels import compiled
from .report import write_report
from .results import read_provenance, read_tables, write_provenance


class _ThisPython(AsyncKernelManager):
    """Starts the running interpreter, whatever kernels the user has registered."""

    @property
    def kernel_spec(self) -> KernelSpec:
        start = [sys.executable, "-m", "ipykernel_launcher", "--log-level=CRITICAL"]
        return KernelSpec(argv=[*start, "-f", "{connection_file}"], language="python")


def notebooks() -> dict[str, Path]:
    """Return the bundled notebooks by name."""
    return {path.stem: path for path in sorted(bundled("notebooks").glob("*.ipynb"))}


def select(names: Sequence[str]) -> list[str]:
    """Return the full names of the notebooks, or of all of them if `names` is empty.

    >>> select(["2", "quickstart", "06_scaling.ipynb"])
    ['00_quickstart', '02_cancellation', '06_scaling']
    """
    known, chosen = list(notebooks()), set()
    for name in names:
        stem = name.removesuffix(".ipynb")
        matches = [full for full in known if stem in (full, full[3:]) or stem.zfill(2) == full[:2]]
        if not matches:
            raise ValueError(f"unknown notebook {name!r}; choose from {', '.join(known)}")
        chosen.update(matches)
    return sorted(chosen) or known


def defaults(name: str) -> dict[str, Any]:
    """Return the values in a notebook's parameters cell, which a profile may change."""
    cells = nbformat.read(notebooks()[name], 4).cells
    source = next(cell.source for cell in cells if "parameters" in cell.metadata.get("tags", ()))
    return {
        ast.unparse(line.targets[0]): ast.literal_eval(line.value)
        for line in ast.parse(source).body
        if isinstance(line, ast.Assign) and ast.unparse(line.targets[0]) != "out"
    }


def plan(
    names: Sequence[str], profile: str, overrides: Sequence[Sequence[str]] = ()
) -> dict[str, dict[str, Any]]:
    """Return each chosen notebook's parameters, or refuse before anything runs."""
    profiles = tomllib.loads(bundled("data/profiles.toml").read_text("utf-8"))
    runs = {name: defaults(name) | profiles[profile].get(name, {}) for name in select(names)}
    for key, text in overrides:
        takers = [name for name, parameters in runs.items() if key in parameters]
        if not takers:
            valid = "; ".join(f"{name}: {', '.join(known)}" for name, known in runs.items())
            raise ValueError(f"unknown parameter {key!r}; the valid ones are {valid}")
        for name in takers:
            runs[name][key] = _parse_parameter(key, text, like=defaults(name)[key])
    return runs


def _parse_parameter(key: str, text: str, like: Any) -> Any:
    """Read a command-line value as the type of the parameter's default."""
    if isinstance(like, list):
        items = [item.strip(" '\"") for item in text.strip("[]() ").split(",") if item.strip()]
        if not items:
            raise ValueError(f"parameter {key} needs at least one value, as in {like}")
        return [_parse_parameter(key, item, like[0]) for item in items]
    if like is None or isinstance(like, str):
        return text
    try:
        if isinstance(like, bool):
            return {"true": True, "false": False}[text.lower()]
        return type(like)(text)
    except (ValueError, KeyError):
        raise ValueError(f"parameter {key} takes values like {like!r}, not {text!r}") from None


def reproduce(runs: dict[str, dict[str, Any]], profile: str, out: Path) -> list[str]:
    """Run a `plan` into the folder `out`, write the report, and return the names that failed."""
    records = read_provenance(out)
    out.mkdir(parents=True, exist_ok=True)
    # Load all kernels now, so that a notice of compiling is printed here and not in a notebook.
    compiled.load_arithmetic()
    for position, (name, parameters) in enumerate(runs.items(), 1):
        say(f"[{position}/{len(runs)}] {name}")
        # Reports get shared, so record a data file's name without the folder that it is in.
        public = {
            k: Path(v).name if k.endswith("_path") and v else v for k, v in parameters.items()
        }
        record = {"status": "interrupted", "profile": profile, "parameters": public}
        records[name] = record | {"date": f"{datetime.now(UTC):%Y-%m-%d}"} | environment()
        write_provenance(out, records)
        start = perf_counter()
        status = _execute(name, parameters, out)
        records[name] |= {"status": status, "seconds": round(perf_counter() - start, 1)}
        write_provenance(out, records)
        say(f"      {status} ({records[name]['seconds']:.0f} s)")
    write_report(out, out)
    if busy := [name for name, table in read_tables(out).items() if was_busy(table)]:
        say(f"The machine was busy, so the times in {', '.join(busy)} are unreliable.")
    return [name for name in runs if records[name]["status"] != "ok"]


def _execute(name: str, parameters: dict[str, Any], out: Path) -> str:
    """Run one notebook, keep its executed copy in `out`, and return "ok" or why it failed."""
    logging.getLogger("papermill").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        executed = Path(scratch, f"{name}.ipynb")
        try:
            papermill.execute_notebook(
                notebooks()[name],
                executed,
                parameters | {"out": str(out)},
                kernel_name="python3",
                kernel_manager_class=_ThisPython,
                progress_bar={"leave": False, "disable": not sys.stderr.isatty()},
            )
        except papermill.PapermillExecutionError as error:
            if error.ename == "KeyboardInterrupt":
                raise KeyboardInterrupt from None
            return f"failed: {error.ename}: {error.evalue}"
        except RuntimeError as error:  # the kernel died, or never started
            return f"failed: {error}"
        finally:
            if executed.exists():
                write_file(out / executed.name, executed.read_bytes())
    return "ok"
