"""The renders that format 3 had watched but not yet fitted. They count at the next `learn`."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..speeding.learnt import Learnt
from ..store.cache import Cache
from ..store.key import Key
from ..store.nearness import has_own_loras, is_near
from ..store.paths import LESSON
from ..store.records import Record
from ..store.setting import Setting


def with_lessons(learnt: Learnt, runs: Cache, setting: Setting) -> Learnt:
    """Pools `learnt` with this setting's lessons, and deletes them so that each counts once."""
    for path, record in runs.records(LESSON).items():
        with suppress(OSError, ValueError, LookupError, TypeError):
            key = Key.parse(record.key)
            # A lesson does not say how much its mask left open, which is what it would count by.
            if is_near(key, setting) and has_own_loras(key, setting.key) and not key.mask:
                learnt += _converted(record, learnt)
                runs.remove(path)
    return learnt


def _converted(record: Record, like: Learnt) -> Learnt:
    """A lesson's vectors are x, the prediction and x on answers of 0, at each call and the end."""
    calls, (names, counts) = like.calls, record.tensors["bands"]
    states, predictions, _ = record.tensors["vectors"].reshape(3, calls + 1, -1)[:, :calls]
    vectors = np.concatenate([predictions, states])[: like.factors.shape[1]]
    used = np.flatnonzero(counts)
    in_band = record.tensors["band_of"] == used[:, None, None]
    return Learnt(
        calls=calls,
        factors=vectors * in_band / np.sqrt(counts.sum()),
        band_names=names[used].astype(int),
        band_shares=counts[used] / counts.sum(),
        seen=float(counts.sum() * record.details["openness"] ** 2),
    )
