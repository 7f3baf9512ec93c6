"""Fusion methods that need no labels. Each maps standings and weights (experts,) to scores."""

import math

import torch
from torch import Tensor

from rags_torch.functional._checks import fill, ratio
from rags_torch.functional._consensus import log_ranks, weighted_sum
from rags_torch.functional._features import min_max, reciprocal
from rags_torch.functional._standings import Standings, choose


def geomean(experts: Standings, weights: Tensor, mask: Tensor | None, orthant: str) -> Tensor:
    return weighted_sum(log_ranks(experts, orthant), weights / weights.sum(), mask)


def rrf(experts: Standings, weights: Tensor, mask: Tensor | None, k: float) -> Tensor:
    """Reciprocal rank fusion: Σ w / (k + position)."""
    return weighted_sum(reciprocal(experts.positions, experts.present, k), weights, mask)


def _overall_positions(experts: Standings) -> Tensor:
    """Positions among all n items. The items that an expert did not list share the rest."""
    k, n = experts.length, experts.size
    listed = choose(experts.top, experts.positions, n - k + experts.positions)
    return torch.where(experts.present, listed, choose(experts.top, n + k + 1, n - k + 1) / 2)


def borda(experts: Standings, weights: Tensor, mask: Tensor | None) -> Tensor:
    """Σ w (n + 1 - position)."""
    scale = experts.size.log2().ceil().exp2()  # Exact, and brings the terms to the size of ranks.
    points = (experts.size + 1 - _overall_positions(experts)) / scale
    return weighted_sum(points, weights, mask) * scale[..., 0]


def _in_order(values: Tensor, experts: Standings, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each item's values ascending, and their weights. An expert with an empty list has none."""
    values, order = values.sort(-2)
    return values, (weights[:, None] * (experts.length > 0)).expand_as(order).gather(-2, order)


def median(experts: Standings, weights: Tensor, mask: Tensor | None) -> Tensor:
    """Minus the weighted median position."""
    positions, shares = _in_order(_overall_positions(experts), experts, weights)
    reached = ratio(shares.cumsum(-2), shares.sum(-2, True))
    sides = [(reached < 0.5 + nudge).sum(-2, True) for nudge in (-1e-12, 1e-12)]
    middle = positions.gather(-2, torch.cat(sides, -2).clamp(max=len(weights) - 1))
    return fill(-middle.mean(-2), mask, 0)


def _z_scores(experts: Standings) -> Tensor:
    values = min_max(experts)
    centered = (values - ratio(values.sum(-1, True), experts.length)) * experts.present
    return ratio(centered, ratio(centered.square().sum(-1, True), experts.length).sqrt())


SCALINGS = {"minmax": min_max, "zscore": _z_scores}


def combsum(experts: Standings, weights: Tensor, mask: Tensor | None, scaling: str) -> Tensor:
    """Σ w · scaled score, over the experts that list the item."""
    return weighted_sum(SCALINGS[scaling](experts), weights, mask)


def combmnz(experts: Standings, weights: Tensor, mask: Tensor | None, scaling: str) -> Tensor:
    """CombSUM times the total weight of the experts that list the item."""
    votes = weighted_sum(experts.present.to(weights.dtype), weights, mask)
    return weighted_sum(SCALINGS[scaling](experts) * votes[..., None, :], weights, mask)


def rra(experts: Standings, weights: Tensor, mask: Tensor | None) -> Tensor:
    """Robust Rank Aggregation (Kolde et al., 2012), as -log10 of its Bonferroni bound.

    The bound is d times the least chance that the j-th best of d uniform ranks is as good as the
    item's j-th best. The p-value is the bound cut off at 1. Weights count voters.
    """
    from scipy.special import betainc, betaln

    shares = torch.where(experts.present, experts.positions / experts.size, 1)
    shares, voters = _in_order(shares, experts, weights)
    total = voters.sum(-2, True).clamp(min=1)
    reached = voters.cumsum(-2).clamp(min=1)
    a, b, x = (part.cpu().numpy() for part in (reached, total - reached + 1, shares))
    chance, log_beta = (
        torch.from_numpy(part).to(shares) for part in (betainc(a, b, x), betaln(a, b))
    )
    # Where the chance underflows, the first term of its series stands in for it.
    tail = reached * shares.log() + (total - reached + 1) * (-shares).log1p() - reached.log()
    logs = torch.where(chance > 1e-300, chance.log(), tail - log_beta)
    bound = fill(logs, voters > 0, 0).amin(-2) + total[..., 0, :].log()
    return fill(0 - bound / math.log(10), mask, 0)
