"""What every layer needs: checks of arguments, memory, threads, files, messages, migrations."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
