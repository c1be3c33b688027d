"""Tell the files that we wrote into a folder of results from a user's, which we never overwrite."""

from __future__ import annotations

import hashlib
import itertools
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._support.files import bundled, write_file
from .exhibits import EXHIBITS
from .results import read_provenance

REPORT, PROVENANCE = "report.html", "provenance.json"

# The checksum of each file that we wrote, by name. It is None while we are writing that file.
_CHECKSUMS = ".tuckerlab-files.json"
_LITTER = re.compile(r"\..*|Thumbs\.db|desktop\.ini|__pycache__|.*~")
_SAVED_CASE = re.compile(r"[0-9a-f]{24}\.json")
_MOST_NAMED = 5


def files_of(notebooks: Iterable[str]) -> set[str]:
    """Return the names of all files that these notebooks may write."""
    names = set()
    for notebook in notebooks:
        names.add(f"{notebook}.ipynb")
        if notebook == "00_quickstart":  # Its figure is not in the report.
            names |= {"quickstart.csv", "quickstart.png", "quickstart.pdf"}
        for name, exhibit in EXHIBITS.items():
            if exhibit.notebook == notebook:
                names |= {f"{table}.csv" for table in exhibit.tables}
                names |= {f"{name}.png", f"{name}.pdf"} if exhibit.plot else set()
    return names


def require_only_our_files(folder: Path) -> None:
    """Refuse a folder with a file that we did not write, or that has changed since."""
    if folder.exists():
        _refuse(folder, _foreign_files(folder))


def _refuse(folder: Path, paths: Iterable[Path]) -> None:
    found = itertools.islice(paths, _MOST_NAMED + 1)
    if names := [str(path.relative_to(folder)) for path in found]:
        listed = ", ".join(names[:_MOST_NAMED]) + ", ..." * (len(names) > _MOST_NAMED)
        raise ValueError(
            f"{folder} holds files that this command did not write, or that have changed since: "
            f"{listed}. Move them away, or choose another folder with --out"
        )


@contextmanager
def writing(folder: Path, names: set[str]) -> Iterator[None]:
    """Let the block write the files with these `names`, and count them as ours from then on."""
    folder.mkdir(parents=True, exist_ok=True)
    known, paths = _read_checksums(folder), [folder / name for name in sorted(names)]
    # A run takes long enough for the user to have changed one of them since it began.
    _refuse(folder, (path for path in paths if path.exists() and not _is_ours(path, known)))
    # If the process is killed, this is what lets the next run overwrite what it left.
    write_file(folder / _CHECKSUMS, json.dumps(known | dict.fromkeys(names)))
    try:
        yield
    finally:
        known = {name: checksum for name, checksum in known.items() if name not in names}
        known |= {path.name: _checksum(path) for path in paths if path.is_file()}
        write_file(folder / _CHECKSUMS, json.dumps(known, indent=1, sort_keys=True))


def _checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _read_checksums(folder: Path) -> dict[str, str | None]:
    """Return the checksums. A folder without them has the names that its record or report imply."""
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / _CHECKSUMS).read_text("utf-8")))
    runs, report = read_provenance(folder), folder / REPORT
    names = {PROVENANCE, *files_of(runs)} if runs else set()
    page = report.read_bytes() if report.is_file() else b""
    if b"<title>tuckerlab: reproduction report" in page:
        names.add(REPORT)
    if b"<title>tuckerlab: reproduction report (recorded)" in page:
        notebooks = read_provenance(bundled("data/recorded"))
        names |= {name for name in files_of(notebooks) if not name.endswith(".ipynb")}
    return dict.fromkeys(names)


def _foreign_files(folder: Path) -> Iterator[Path]:
    """Yield the user's files. A subfolder, such as ``recorded``, may hold results of its own."""
    known = _read_checksums(folder)
    for path in sorted(folder.iterdir()):
        if _LITTER.fullmatch(path.name):
            continue
        if path.is_dir() and not path.is_symlink():
            yield from _foreign_files(path)
        elif not _is_ours(path, known):
            yield path


def _is_ours(path: Path, known: dict[str, str | None]) -> bool:
    if path.parent.name == "cases" and _SAVED_CASE.fullmatch(path.name):
        return True
    if path.name not in known or path.is_symlink():
        return False
    return known[path.name] in (None, _checksum(path))
