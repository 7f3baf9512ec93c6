"""What a model may know about one expert's view of one item."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from rags_torch.functional._checks import fill, largest, ratio
from rags_torch.functional._consensus import log_ranks
from rags_torch.functional._standings import Standings, choose

Feature: TypeAlias = Literal[
    "log_rank",
    "opposite_log_rank",
    "log_position",
    "unlisted",
    "reciprocal_60",
    "reciprocal_5",
    "score",
    "support",
    "agreement",
]


def _raw_positions(experts: Standings) -> Tensor:
    """Positions as the expert gave them, gaps included, or else as its scores imply them."""
    if not any(experts.given_as_ranks):
        return experts.positions
    given = experts.values.nan_to_num(1.0).clamp(1, 1e15).to(experts.positions.dtype)
    return choose(experts.given_as_ranks, given, experts.positions)


def reciprocal(positions: Tensor, present: Tensor, k: float) -> Tensor:
    """1 / (k + position), and 0 where not listed."""
    return present / (k + positions)


def min_max(experts: Standings) -> Tensor:
    """Each expert's values from 0 (worst, or not listed) to 1 (best). 0 if all are equal."""
    finite = experts.values.isfinite()
    values = fill(-experts.values, finite, 0).to(experts.positions.dtype) / 2
    high = largest(fill(values, finite, -math.inf), -math.inf).nan_to_num(neginf=0.0)
    low = -largest(fill(-values, finite, -math.inf), -math.inf).nan_to_num(neginf=0.0)
    scaled = ratio(values - low, high - low)
    scaled = torch.where(high - low > 1e-30, scaled, scaled.detach())  # Its slope would overflow.
    return torch.where(finite, scaled, experts.values == -math.inf)


def center(terms: Tensor, mask: Tensor | None) -> Tensor:
    """Subtract from (*batch, terms, items) the mean over each list, and put 0 under padding."""
    if mask is None:
        return terms - terms.mean(-1, keepdim=True)
    real = mask[..., None, :]
    return (terms - (terms * real).sum(-1, True) / real.sum(-1, True).clamp(min=1)) * real


def _support(experts: Standings, mask: Tensor | None, orthant: str) -> Tensor:
    own = center(log_ranks(experts, orthant), mask)
    return own * own.mean(-2, keepdim=True)


def _agreement(experts: Standings, mask: Tensor | None, orthant: str) -> Tensor:
    own = center(experts.normalized() - 0.5, mask)
    common = own.mean(-2, keepdim=True)
    squares = own.square().sum(-1, True) * common.square().sum(-1, True)
    correlation = (own * common).sum(-1, True) * torch.where(squares > 1e-18, squares, 1).rsqrt()
    lead = correlation - correlation.mean(-2, keepdim=True)
    return center(log_ranks(experts, orthant), mask) * lead


def _reciprocal(k: float, experts: Standings, *_: object) -> Tensor:
    return k * reciprocal(_raw_positions(experts), experts.present, k)


FEATURES: dict[str, Callable[[Standings, Tensor | None, str], Tensor]] = {
    "log_rank": lambda experts, _, orthant: log_ranks(experts, orthant),
    "opposite_log_rank": lambda experts, _, orthant: log_ranks(
        experts, "upper" if orthant == "lower" else "lower"
    ),
    "log_position": lambda experts, *_: -_raw_positions(experts).log(),
    "unlisted": lambda experts, *_: (~experts.present).to(experts.positions.dtype),
    "reciprocal_60": partial(_reciprocal, 60),
    "reciprocal_5": partial(_reciprocal, 5),
    "score": lambda experts, *_: min_max(experts),
    "support": _support,
    "agreement": _agreement,
}


def expert_features(
    experts: Standings, mask: Tensor | None, names: Sequence[str], orthant: str
) -> Tensor:
    """The named features as (*batch, features * experts, items)."""
    parts = [FEATURES[name](experts, mask, orthant) for name in names]
    return parts[0] if len(parts) == 1 else torch.cat(parts, -2)
