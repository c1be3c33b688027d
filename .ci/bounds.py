"""The range of versions that is tested.

``python .ci/bounds.py floors`` prints constraints that give the oldest versions allowed.
``python .ci/bounds.py renew`` moves ``constraints.txt`` to the versions that this Python has.
"""

import re
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parent.parent
CEILINGS = ROOT / "constraints.txt"


def floors() -> list[str]:
    """Return ``name==floor`` for all that a user installs, which excludes the tests' tools."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    requirements = [*project["dependencies"], *extras["dask"], *extras["lab"]]
    return [requirement.replace(">=", "==") for requirement in requirements]


def renewed(text: str) -> str:
    """Return `text` with the installed version in each of its lines ``name<=version``."""
    return re.sub(r"(?m)^([\w-]+)<=.*", lambda line: f"{line[1]}<={version(line[1])}", text)


if __name__ == "__main__":
    if sys.argv[1:] == ["floors"]:
        print(*floors(), sep="\n")
    elif sys.argv[1:] == ["renew"]:
        draft = CEILINGS.with_suffix(".new")
        draft.write_text(renewed(CEILINGS.read_text("utf-8")), "utf-8")
        draft.replace(CEILINGS)
    else:
        sys.exit(__doc__)
