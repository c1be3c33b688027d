"""Run notebooks through papermill."""

from __future__ import annotations

import logging
import re
import sys
import tempfile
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
from .folder import PROVENANCE, REPORT, files_of, require_only_our_files, writing
from .parameters import check_parameters, parse_parameter, read_profiles
from .report import write_report
from .results import read_provenance, read_tables, write_provenance


class _ThisPython(AsyncKernelManager):
    """Starts the running interpreter, whatever kernels the user has registered."""

    @property
    def kernel_spec(self) -> KernelSpec:
        start = [sys.executable, "-m", "ipykernel_launcher", "--log-level=CRITICAL"]
        return KernelSpec(argv=[*start, "-f", "{connection_file}"], language="python")


def notebooks() -> dict[str, Path]:
    """Return our notebooks by name, without any that a user has saved beside them."""
    return {name: bundled(f"notebooks/{name}.ipynb") for name in read_profiles()["defaults"]}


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


def plan(
    names: Sequence[str], profile: str, overrides: Sequence[Sequence[str]] = ()
) -> dict[str, dict[str, Any]]:
    """Return each chosen notebook's parameters, or refuse before anything runs."""
    listed = read_profiles()[profile]
    runs = {name: listed[name].copy() for name in select(names)}
    for key, text in overrides:
        takers = [name for name, parameters in runs.items() if key in parameters]
        if not takers:
            valid = "; ".join(f"{name}: {', '.join(known)}" for name, known in runs.items())
            raise ValueError(f"unknown parameter {key!r}; the valid ones are {valid}")
        for name in takers:
            runs[name][key] = parse_parameter(text, like=listed[name][key])
    for name, parameters in runs.items():
        check_parameters(name, parameters)
        _require_settable(notebooks()[name], [*parameters, "out"])
    return runs


def _require_settable(path: Path, keys: Sequence[str]) -> None:
    """Refuse a notebook that would set a parameter again, after papermill has set it."""
    for cell in nbformat.read(path, 4).cells:
        is_replaced = {"parameters", "injected-parameters"} & set(cell.metadata.get("tags", ()))
        found = re.search(rf"(?m)^({'|'.join(keys)}) *=(?!=)", cell.source)
        if found and cell.cell_type == "code" and not is_replaced:
            raise ValueError(
                f'{path} sets {found[1]} outside the cell with the tag "parameters", which would '
                "override the profile; move that line into the cell"
            )


def reproduce(runs: dict[str, dict[str, Any]], profile: str, out: Path) -> list[str]:
    """Run a `plan` into the folder `out`, write the report, and return the names that failed."""
    require_only_our_files(out)
    # Load all kernels now, so that a notice of compiling is printed here and not in a notebook.
    compiled.load()
    failed = []
    try:
        for position, (name, parameters) in enumerate(runs.items(), 1):
            say(f"[{position}/{len(runs)}] {name}")
            with writing(out, {PROVENANCE, *files_of([name])}):
                record = _run_and_record(name, parameters, profile, out)
            say(f"      {record['status']} ({record['seconds']:.0f} s)")
            if record["status"] != "ok":
                failed.append(name)
    finally:  # After Ctrl-C too, the report describes what the folder holds.
        # The report draws any picture that is missing.
        missing = {name for name in files_of(read_provenance(out)) if not (out / name).exists()}
        with writing(out, {REPORT, *missing}):
            write_report(out, out)
    if busy := [name for name, table in read_tables(out).items() if was_busy(table)]:
        say(f"The machine was busy, so the times in {', '.join(busy)} are unreliable.")
    return failed


def _run_and_record(
    name: str, parameters: dict[str, Any], profile: str, out: Path
) -> dict[str, Any]:
    """Run a notebook, and return its record. If it does not finish, a good earlier run stays."""
    records = read_provenance(out)
    earlier = records.get(name, {})
    results = {out / file for file in files_of([name]) if not file.endswith(".ipynb")}
    saved = {path: path.read_bytes() for path in results if path.exists()}
    # Reports get shared, so record a data file's name without the folder that it is in.
    public = {k: Path(v).name if k.endswith("_path") and v else v for k, v in parameters.items()}
    changed = [k for k, v in read_profiles()[profile][name].items() if parameters[k] != v]
    record: dict[str, Any] = {"status": "interrupted", "profile": profile, "changed": changed}
    record |= {"parameters": public, "date": f"{datetime.now(UTC):%Y-%m-%d}"} | environment()
    records[name] = record
    write_provenance(out, records)
    start = perf_counter()
    try:
        record["status"] = _execute(name, parameters, out)
        record["seconds"] = round(perf_counter() - start, 1)
    finally:
        if record["status"] != "ok" and earlier.get("status") == "ok":
            for path in results - saved.keys():
                path.unlink(missing_ok=True)
            for path, content in saved.items():
                write_file(path, content)
            records[name] = earlier | {"later_run": record["status"]}
        write_provenance(out, records)
    return record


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
