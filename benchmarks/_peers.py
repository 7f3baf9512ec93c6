"""LightGBM's lambdarank and ranx's tuned fusions on the same lists."""

import time
from collections.abc import Sequence
from functools import partial

import lightgbm
import numpy as np
import ranx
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


def lambdarank(
    parts: list[RankedLists], features: list[NDArray], k: int, leaves: Sequence[int] = (31,)
) -> NDArray:
    """Train on the first part, stop and pick the leaves on the second, and score the third."""
    train, validation = (
        lightgbm.Dataset(x, np.nan_to_num(lists.labels), group=lists.lengths)
        for lists, x in zip(parts[:2], features[:2], strict=True)
    )
    options = {"objective": "lambdarank", "eval_at": [k], "learning_rate": 0.05, "verbosity": -1}
    options |= {"deterministic": True, "force_col_wise": True, "seed": 0}
    options |= {"feature_fraction": 0.5, "min_data_in_leaf": 50}
    stop = partial(lightgbm.early_stopping, 50, verbose=False)
    models = [
        lightgbm.train(options | {"num_leaves": n}, train, 1000, [validation], callbacks=[stop()])
        for n in leaves
    ]
    return max(models, key=lambda m: m.best_score["valid_0"][f"ndcg@{k}"]).predict(features[2])


def _ranx_runs(lists: RankedLists) -> list[ranx.Run]:
    """Items are named by their row, and scores are turned so that higher is better."""
    runs = []
    for column, kind in zip(lists.values.T, lists.inputs, strict=True):
        scores = np.split(-column if kind == "ranks" else column, lists.offsets[1:-1])
        runs.append(
            ranx.Run(
                {
                    query: {str(start + i): own[i] for i in np.flatnonzero(~np.isnan(own))}
                    for query, start, own in zip(lists.queries, lists.offsets, scores, strict=False)
                }
            )
        )
    return runs


def ranx_tuned(
    method: str, train: RankedLists, test: RankedLists, k: int, **search: float
) -> tuple[NDArray, float]:
    """Test scores of a fusion that ranx tunes on the training queries, and the seconds it tuned."""
    labels = np.split(np.nan_to_num(train.labels).astype(int), train.offsets[1:-1])
    qrels = ranx.Qrels(
        {
            query: {str(start + i): int(label) for i, label in enumerate(own)}
            for query, start, own in zip(train.queries, train.offsets, labels, strict=False)
        }
    )
    runs, norm = _ranx_runs(train), "min-max" if method == "wsum" else None
    start = time.perf_counter()
    best = ranx.optimize_fusion(qrels, runs, norm, method, f"ndcg@{k}", **search)
    seconds = time.perf_counter() - start
    scores = np.full(len(test.values), -np.inf)
    for own in ranx.fuse(_ranx_runs(test), norm, method, best).to_dict().values():
        scores[list(map(int, own))] = list(own.values())
    return scores, seconds
