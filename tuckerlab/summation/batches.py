"""Group sums into batches that share padded arrays, and so NumPy calls."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ..kernels.multilinear import CHUNK, Array
from .job import WORK_COPIES
from .options import Options
from .packing import similar_ranks
from .stacked import term_ranks
from .terms import Sum

_BATCH_ENTRIES = 2 * CHUNK
_BYTES_PER_ENTRY = 16 * WORK_COPIES  # complex, with work space
_TYPICAL_COLUMNS = 64  # of a sketch or a stacked factor
_TYPICAL_SAVING = 16  # of a core in reduced bases over its worst case


def batches(sums: Sequence[Sum], options: Options) -> Iterator[tuple[list[int], Array]]:
    """Yield the indices and the term ranks of sums that can be rounded together."""
    if len(sums) == 1 or options.method == "adaptive":
        for index, total in enumerate(sums):
            yield [index], term_ranks([total])
        return
    kinds = defaultdict(list)
    for index, total in enumerate(sums):
        kinds[total.shape, total.dtype, len(total.terms)].append(index)
    room: float = _BATCH_ENTRIES
    if options.max_bytes is not None:
        room = max(1, min(room, options.max_bytes / _BYTES_PER_ENTRY))
    for (shape, _, _), members in kinds.items():
        ranks = term_ranks([sums[index] for index in members])
        # The square root lets sums of quite different ranks share a batch.
        for group in similar_ranks(ranks.sum(axis=1) ** 0.5, shape, _TYPICAL_COLUMNS):
            stacked = ranks[group].max(axis=0).sum(axis=0)
            core = np.minimum(stacked, shape).prod(dtype=float)
            if options.method != "lazy":  # which alone is sure to need its worst case
                core /= _TYPICAL_SAVING
            each = max(core, float(np.maximum(stacked, _TYPICAL_COLUMNS) @ shape))
            parts = min(len(group), math.ceil(len(group) * each / room))
            for part in np.array_split(group, parts):
                yield [members[at] for at in part], ranks[part]
