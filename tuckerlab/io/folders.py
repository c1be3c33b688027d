"""Which files a sum takes, and whether their order is clear enough to give them weights."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .exports import is_export

BY_NAME = "give the weights as a table with a column of file names"
# In the first 128 bytes of a sum that the command wrote beside its own terms.
OUTPUT_MARK = "as a sum of the files beside it"
_NUMBER = r"\d+(?:\.\d+)?(?:[eE][-+]?\d+)?"


def list_files(inputs: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Replace each folder by its tensor files, in natural order: t2 comes before t10."""
    files = []
    for path in map(Path, inputs):
        files += _list_folder(path) if path.resolve(strict=True).is_dir() else [path]
    return files


def _list_folder(folder: Path) -> list[Path]:
    # macOS puts the attributes of t.npz into ._t.npz.
    paths = [path for path in folder.iterdir() if not path.name.startswith("._")]
    binary = {path for path in paths if path.suffix.lower() in (".npz", ".mat", ".npy")}
    texts = {path for path in paths if path not in binary and path.is_file() and is_export(path)}
    if not (files := sorted(binary | texts, key=_natural_key)):
        raise ValueError(f"{folder}: this folder has no .npz, .mat or .npy file, and no export")
    names = Counter(name for file in files for name in {file.stem, file.name})
    for file in files:
        if file.name.startswith(".") or (file in texts and names[file.stem] > 1):
            raise ValueError(f"{file} is hidden or may be a copy; move it, or list the files")
        with open(file, "rb") as stream:
            if OUTPUT_MARK.encode() in stream.read(128):
                raise ValueError(f"{file} is an earlier sum; move it, or list the files")
    return files


def _natural_key(path: Path) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]+)", str(path.parent / path.stem).casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], path.name


def require_clear_order(inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Refuse files that stand as a program sorts them, but not as the numbers in their names do.

    Weights by position could be meant in either order. Any other order was chosen by someone.
    """
    given = list(map(Path, inputs))
    for paths in given, *(_list_folder(path) for path in given if path.is_dir()):
        series = defaultdict(list)  # names that are alike up to their first number
        for path in paths:
            start = re.split(r"[-+]?\d", path.stem)[0]
            series[re.sub(rf"[-+]?{_NUMBER}", "0", str(path.parent)), start].append(path)
        for files in series.values():
            by_value = sort_by_value(files)
            # Folders are taken in natural order, and shells sort as text, perhaps letters alone.
            keys = _natural_key, str, lambda file: re.sub(r"[\W_]", "", str(file))
            if files != by_value and any(files == sorted(files, key=key) for key in keys):
                early, late = next(pair for pair in zip(files, by_value) if pair[0] != pair[1])
                raise ValueError(
                    f"{early} is taken before {late}, which may not be the order of the weights; "
                    f"list the files by rising numbers, or {BY_NAME}"
                )


def sort_by_value(names: list[Any]) -> list[Any]:
    """Sort paths or texts by the signed decimal numbers in them."""
    # In run-1 and run-2 the hyphen is no sign. It is one in u_-1, and in t-1 beside t0.
    hyphens = {str(name).count("-") for name in names}
    sign = "-?" if len(hyphens) > 1 else r"(?:(?<![^\W_])-)?"
    return sorted(names, key=lambda name: [*map(float, re.findall(sign + _NUMBER, str(name)))])
