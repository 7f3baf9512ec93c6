"""Losses on soft ranks. Each returns one value per list, and which lists carry any signal."""

import math

import torch
from torch import Tensor

from rags_torch.functional._checks import (
    Inputs,
    Listed,
    check_lists,
    check_shape,
    fill,
    largest,
    ratio,
    real_items,
    working,
)
from rags_torch.functional._consensus import log_ranks, weighted_sum
from rags_torch.functional._metrics import gains, ideal_dcg
from rags_torch.functional._ranks import exact_ranks, softened_ranks
from rags_torch.functional._standings import standings


def spearman_loss(
    scores: Tensor,
    targets: Tensor,
    mask: Tensor | None,
    inputs: Inputs,
    listed: Listed,
    orthant: str,
    softness: float,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """Σ P (r* - r) / Σ P (r* - mean r), for soft ranks r and ranks r* of the targets' product P.

    ρ(r, T₁, …, Tₘ) is affine in Σ P r, which r* maximises. The ratio does not depend on the scale
    of P, so P is taken relative to its largest value and cannot underflow as m grows.
    """
    check_lists("scores", scores, mask)
    check_lists("targets", targets, None)
    if targets.ndim == scores.ndim + 1:
        check_shape("targets", targets, (*scores.shape, targets.shape[-1]))
    else:
        check_shape("targets", targets, scores.shape)
        targets = targets[..., None]
    experts = standings(targets.detach(), mask, inputs, listed)
    real = real_items(scores, mask)
    if targets.shape[-1] == 1:  # The product is the one rank, which either orthant leaves as it is.
        product = consensus = experts.normalized(orthant)[..., 0, :] * (
            1 if orthant == "upper" else -1
        )
    else:
        terms = log_ranks(experts, orthant)
        consensus = weighted_sum(terms, terms.new_ones(targets.shape[-1]), mask)
        sign = 1 if orthant == "upper" else -1
        logs = fill(sign * consensus, mask, -math.inf)
        product = sign * (logs - largest(logs, -1e30)).exp()
    count = experts.size[..., 0]
    best = fill(exact_ranks(fill(consensus, mask, math.nan)) - (count + 1) / 2, mask, 0)
    product = fill(product, mask, 0)
    product = (product - product.sum(-1, True) / count) * real
    product = ratio(product, (product * best).sum(-1, True))
    ranks = softened_ranks(fill(working(scores), mask, math.nan), softness, backend)
    losses = (product * (best + (count + 1) / 2 - fill(ranks, mask, 0))).sum(-1)
    return losses, (best != 0).any(-1)


def ndcg_loss(
    scores: Tensor,
    labels: Tensor,
    mask: Tensor | None,
    exponential: bool,
    softness: float,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """1 - Σ gain / log2(1 + soft position) / ideal DCG."""
    check_lists("scores", scores, mask)
    check_shape("labels", labels, scores.shape)
    values = fill(working(scores), mask, math.nan)
    labels = fill(labels.detach().to(values.dtype), mask, 0)
    gain = gains(labels, exponential)
    positions = fill(softened_ranks(-values, softness, backend), mask, 1)
    informative = ((gain < largest(gain, 0)) & real_items(scores, mask)).any(-1)
    share = ratio((gain / (1 + positions).log2()).sum(-1), ideal_dcg(gain, None, letor=False))
    return torch.where(informative, 1 - share, 0), informative
