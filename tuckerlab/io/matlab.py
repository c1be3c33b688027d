"""MATLAB's .mat files."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import scipy.io


def read_variables(path: Path) -> dict[str, Any]:
    """Return a .mat file's variables by name, or say why it cannot be read."""
    try:
        content = scipy.io.loadmat(path, appendmat=False)
    except NotImplementedError:
        raise ValueError(f"{path}: save this v7.3 file again with save(..., '-v7')") from None
    except Exception as error:  # SciPy raises almost anything on a damaged file
        raise ValueError(
            f"{path}: not a whole .mat file ({error}); save or copy it again"
        ) from None
    return {name: value for name, value in content.items() if not name.startswith("__")}
