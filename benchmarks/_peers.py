"""LightGBM's lambdarank on the same lists."""

import lightgbm
import numpy as np
from numpy.typing import NDArray

from rags_torch import RankedLists
from rags_torch import functional as F
from rags_torch._verbs.scoring import score_rows


def raw(lists: RankedLists) -> NDArray:
    return lists.values


def enriched(lists: RankedLists) -> NDArray:
    """The raw values, the normalised ranks, their mean, and how many experts list the item."""
    ranks = score_rows(lists, lambda x, mask: F.normalized_ranks(x, mask, inputs=lists.inputs))
    return np.column_stack([lists.values, ranks, ranks.mean(1), (~np.isnan(lists.values)).sum(1)])


def lambdarank(parts: list[RankedLists], features: list[NDArray], k: int) -> NDArray:
    """Train on the first part, stop early on the second's NDCG@k, and score the third."""
    train, validation = (
        lightgbm.Dataset(x, np.nan_to_num(lists.labels), group=lists.lengths)
        for lists, x in zip(parts[:2], features[:2], strict=True)
    )
    options = {"objective": "lambdarank", "eval_at": [k], "learning_rate": 0.05, "verbosity": -1}
    options |= {"deterministic": True, "force_col_wise": True, "seed": 0}
    stop = lightgbm.early_stopping(50, verbose=False)
    return lightgbm.train(options, train, 1000, [validation], callbacks=[stop]).predict(features[2])
