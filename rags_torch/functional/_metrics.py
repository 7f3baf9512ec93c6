"""Ranking metrics under the conventions of trec_eval and of LETOR's official scorer."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

import torch
from jaxtyping import Shaped
from torch import Tensor
from torch.nn.functional import pad

from rags_torch._errors import RagsError
from rags_torch.functional._checks import (
    Mask,
    PerList,
    Scores,
    check_choice,
    check_count,
    check_lists,
    check_shape,
    fill,
    ratio,
    real_items,
    result_float,
    widest_float,
    working,
)
from rags_torch.functional._kernels.portable import run_starts
from rags_torch.functional._ranks import exact_ranks
from rags_torch.functional._rho import spearman_matrix

Convention: TypeAlias = Literal["trec", "letor"]
Judged: TypeAlias = Shaped[Tensor, "*batch judged"]
CONVENTIONS = get_args(Convention)


class _Ranking(NamedTuple):
    """Lists in the order of their scores, best first and padding last."""

    scores: Tensor
    labels: Tensor  # NaN where there is no judgment.
    mask: Tensor
    judged: Tensor  # All the labels of the query, ranked or not.
    positions: Tensor
    letor: bool
    threshold: float

    @property
    def hits(self) -> Tensor:
        return (self.labels >= self.threshold).to(self.positions.dtype)

    @property
    def relevant(self) -> Tensor:
        return (self.judged >= self.threshold).sum(-1).to(self.positions.dtype)


def gains(labels: Tensor, letor: bool) -> Tensor:
    """The label, or 2^label - 1 for LETOR, up to label 100. Negative and missing ones gain 0."""
    labels = labels.nan_to_num(0.0).clamp(min=0)
    return labels.clamp(max=100).exp2() - 1 if letor else labels


def _dcg(gain: Tensor, k: int | None, letor: bool) -> Tensor:
    gain = gain[..., :k]
    positions = torch.arange(1, gain.shape[-1] + 1, dtype=gain.dtype, device=gain.device)
    return (gain / (positions.clamp(min=2) if letor else positions + 1).log2()).sum(-1)


def ideal_dcg(gain: Tensor, k: int | None, letor: bool) -> Tensor:
    return _dcg(gain.sort(-1, descending=True).values, k, letor)


def _ndcg(ranking: _Ranking, k: int | None) -> Tensor:
    letor = ranking.letor
    ideal = ideal_dcg(gains(ranking.judged, letor), k, letor)
    value = ratio(_dcg(gains(ranking.labels, letor), k, letor), ideal)
    return value * (ranking.mask.sum(-1) >= k) if letor and k else value


def _average_precision(ranking: _Ranking, k: int | None) -> Tensor:
    hits = ranking.hits
    return ratio((hits * hits.cumsum(-1) / ranking.positions)[..., :k].sum(-1), ranking.relevant)


def _precision(ranking: _Ranking, k: int | None) -> Tensor:
    found = ranking.hits[..., :k].sum(-1)
    return found / k if k else ratio(found, ranking.mask.sum(-1))


def _recall(ranking: _Ranking, k: int | None) -> Tensor:
    return ratio(ranking.hits[..., :k].sum(-1), ranking.relevant)


def _reciprocal_rank(ranking: _Ranking, k: int | None) -> Tensor:
    return pad((ranking.hits / ranking.positions)[..., :k], (0, 1)).amax(-1)


def _spearman(ranking: _Ranking, k: int | None) -> Tensor:
    pair = torch.stack([ranking.scores, ranking.labels], -1)[..., :k, :]
    return spearman_matrix(pair, ~pair.isnan().any(-1))[..., 0, 1]


def _tied_pairs(ascending: Tensor) -> Tensor:
    starts = run_starts(ascending[..., 1:] == ascending[..., :-1])
    return (torch.arange(starts.shape[-1], device=starts.device) - starts).sum(-1)


def _inversions(values: Tensor) -> Tensor:
    """Count the pairs that are out of ascending order, as a merge sort does."""
    size = 1 << (values.shape[-1] - 1).bit_length()
    values = pad(values.nan_to_num(math.inf), (0, size - values.shape[-1]), value=math.inf)
    count = values.new_zeros(values.shape[:-1])
    for half in (1 << level for level in range(size.bit_length() - 1)):
        left, right = values.unflatten(-1, (size // half // 2, 2, half)).unbind(-2)
        not_above = torch.searchsorted(left.sort(-1).values, right.contiguous(), right=True)
        count = count + (half - not_above).sum((-2, -1))
    return count


def _kendall(ranking: _Ranking, k: int | None) -> Tensor:
    scores, labels = ranking.scores[..., :k], ranking.labels[..., :k]
    both = ~(scores.isnan() | labels.isnan())
    first, second = (exact_ranks(fill(side, both, math.nan)) for side in (scores, labels))
    joint, order = (first * 2 * (both.shape[-1] + 1) + second).sort(-1)
    count = both.sum(-1).to(joint.dtype)
    pairs = count * (count - 1) / 2
    ties = _tied_pairs(first.gather(-1, order)), _tied_pairs(second.sort(-1).values)
    untied = pairs - ties[0] - ties[1] + _tied_pairs(joint)
    balance = untied - 2 * _inversions(second.gather(-1, order))
    return ratio(balance, ((pairs - ties[0]) * (pairs - ties[1])).sqrt())


_METRICS: dict[str, Callable[[_Ranking, int | None], Tensor]] = {
    "ndcg": _ndcg,
    "map": _average_precision,
    "precision": _precision,
    "recall": _recall,
    "mrr": _reciprocal_rank,
    "spearman": _spearman,
    "kendall": _kendall,
}


def parse_metric(text: str) -> tuple[str, int | None]:
    """Split a name such as "nDCG@10" into ("ndcg", 10)."""
    match = re.fullmatch(r"([a-z]+)(?:@([1-9]\d{0,8}))?", str(text).strip().lower())
    name = {"p": "precision"}.get(match[1], match[1]) if match else ""
    if match is None or name not in _METRICS:
        raise RagsError(
            f"expected a metric among {', '.join(_METRICS)}, with an optional cut-off as in "
            f"ndcg@10, but got {text!r}"
        )
    return name, int(match[2]) if match[2] else None


def measure(
    metrics: Sequence[tuple[str, int | None]],
    scores: Tensor,
    labels: Tensor,
    mask: Tensor | None,
    judged: Tensor | None = None,
    convention: str = "trec",
    threshold: float = 1.0,
) -> list[Tensor]:
    """Compute several metrics from one sort. Tied scores keep their order, and NaN comes last."""
    check_lists("scores", scores, mask)
    check_shape("labels", labels, scores.shape)
    check_choice("convention", convention, CONVENTIONS)
    for _, k in metrics:
        check_count("k", 1 if k is None else k)
    dtype, real = widest_float(scores), real_items(scores, mask)
    values = fill(working(scores.detach()), mask, math.nan)
    labels = fill(labels.detach().to(dtype), mask, math.nan)
    if judged is not None:
        check_shape("judged", judged, (*scores.shape[:-1], judged.shape[-1]))
    judged = labels if judged is None else judged.to(dtype)
    keys = fill(exact_ranks(values).nan_to_num(0.0), mask, -1)
    order = keys.argsort(dim=-1, descending=True, stable=True)
    ranking = _Ranking(
        values.gather(-1, order).to(dtype),
        labels.gather(-1, order),
        real,
        judged,
        torch.arange(1, scores.shape[-1] + 1, dtype=dtype, device=scores.device),
        convention == "letor",
        threshold,
    )
    return [_METRICS[name](ranking, k).to(result_float(scores)) for name, k in metrics]


def ndcg(
    scores: Scores,
    labels: Scores,
    mask: Mask | None = None,
    judged: Judged | None = None,
    *,
    k: int | None = None,
    convention: Convention = "trec",
) -> PerList:
    """Return each list's discounted gain over its first k items, as a share of the best possible.

    trec_eval sums label / log2(position + 1). LETOR sums (2^label - 1) / log2(max(position, 2)),
    and gives 0 to a list shorter than k. Tied scores keep their order. `judged` holds all labels
    of each query, padded with NaN, if there are more than those of the ranked items.

    >>> ndcg(torch.tensor([0.9, 0.5, 0.1]), torch.tensor([0, 0, 1]))  # 1 / log2(4)
    tensor(0.5000)
    """
    return measure([("ndcg", k)], scores, labels, mask, judged, convention)[0]


def average_precision(
    scores: Scores,
    labels: Scores,
    mask: Mask | None = None,
    judged: Judged | None = None,
    *,
    k: int | None = None,
    threshold: float = 1.0,
) -> PerList:
    """Return the mean precision at the items whose label reaches `threshold`; its mean is MAP.

    trec_eval and LETOR agree on it. `judged` is as in `ndcg`.

    >>> average_precision(torch.tensor([4, 3, 2, 1]), torch.tensor([1, 0, 0, 1]))  # (1 + 2/4) / 2
    tensor(0.7500)
    """
    return measure([("map", k)], scores, labels, mask, judged, threshold=threshold)[0]


def precision(
    scores: Scores,
    labels: Scores,
    mask: Mask | None = None,
    *,
    k: int | None = None,
    threshold: float = 1.0,
) -> PerList:
    """Return the share of the first k places that hold a label of at least `threshold`.

    trec_eval and LETOR agree on it: both divide by k, even if the list is shorter.

    >>> precision(torch.tensor([4, 3, 2, 1]), torch.tensor([1, 0, 0, 1]), k=2)
    tensor(0.5000)
    """
    return measure([("precision", k)], scores, labels, mask, threshold=threshold)[0]


def kendall_tau(scores: Scores, labels: Scores, mask: Mask | None = None) -> PerList:
    """Return Kendall's τ-b: concordant less discordant pairs, corrected for ties.

    >>> kendall_tau(torch.tensor([1, 2, 3]), torch.tensor([1, 3, 2]))  # (2 - 1) / 3
    tensor(0.3333)
    """
    return measure([("kendall", None)], scores, labels, mask)[0]
