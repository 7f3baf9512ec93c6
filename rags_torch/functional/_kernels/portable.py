"""Exact and soft ranks from torch operations alone, for any device.

Nothing here reads a value on the host, and memory is linear in the length of the lists.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from rags_torch.functional._checks import widest_float

# From ascending values (and whether the regularisation is kl) to their soft ranks.
Projection = Callable[[Tensor, bool], Tensor]


def run_starts(continues: Tensor) -> Tensor:
    """Give each position the start of its run, where `continues` links each to the one before."""
    positions = torch.arange(continues.shape[-1] + 1, device=continues.device)
    return positions.masked_fill(pad(continues, (1, 0)), 0).cummax(-1).values


def rank(scores: Tensor) -> Tensor:
    width = scores.shape[-1]
    if width == 0:
        return scores.clone()
    values, order = scores.sort(-1)  # NaN sorts last.
    tied = values[:, 1:] == values[:, :-1]
    first, last = run_starts(tied), width - 1 - run_starts(tied.flip(-1)).flip(-1)
    ranks = (first + last + 2).to(scores.dtype) / 2
    return torch.empty_like(ranks).scatter_(1, order, ranks.masked_fill(values.isnan(), torch.nan))


def _join_halves(fit: Tensor, mass: Tensor, kl: bool) -> Tensor:
    """Turn a non-decreasing fit of each half of the last axis into one of the whole.

    The two meet at one level: the end of the left half is lowered to it, the start of the right
    half is raised to it, and it is the weighted mean of the values that move.
    """
    half = fit.shape[-1] // 2
    left, right = fit[..., :half], fit[..., half:]
    top = left[..., -1:]
    values = torch.maximum(fit - top, right[..., :1] - top).clamp(max=0)
    values, order = (values.exp() if kl else values).sort(-1)
    mass, is_right = mass.expand_as(order).gather(-1, order), order >= half
    raised, lowered = mass * is_right, mass * ~is_right
    # If the level were this value: how much is added on the right less what is taken on the left.
    moved = raised.cumsum(-1) + lowered.sum(-1, True) - lowered.cumsum(-1)
    total = ((raised - lowered) * values).cumsum(-1) + (lowered * values).sum(-1, True)
    excess = moved * values - total
    moves = torch.where(is_right, excess <= 0, excess >= 0) * mass
    level = (moves * values).sum(-1, True) / moves.sum(-1, True)
    level = (level.log() if kl else level).nan_to_num(0.0) + top
    return torch.cat([torch.minimum(left, level), torch.maximum(right, level)], -1)


def project(theta: Tensor, kl: bool) -> Tensor:
    """Solve the isotonic regression behind the soft rank in log2(n) rounds of merging."""
    rows, width = theta.shape
    size = 1 << (width - 1).bit_length()
    ranks = torch.arange(1, size + 1, dtype=theta.dtype, device=theta.device)
    fit = theta - (ranks.log() if kl else ranks)[:width]
    fit = torch.cat([fit, (fit.amax(-1, True) + 1).expand(rows, size - width)], -1)
    mass = ranks if kl else torch.ones_like(ranks)
    for level in range(1, size.bit_length()):
        parts = (size >> level, 1 << level)
        fit = _join_halves(fit.view(rows, *parts), mass.view(parts), kl)
    difference = theta - fit.view(rows, size)[:, :width]
    return difference.exp() if kl else difference


def _conditioned(ascending: Tensor, scale: float, widest: float) -> Tensor:
    """Scale the gaps and narrow them to `widest`. Absent values come last, that far apart."""
    limit = torch.finfo(dtype := widest_float(ascending)).max
    values = ascending.to(dtype).clamp_(-limit, limit)
    gaps = values.diff(prepend=values[:, :1]).mul_(min(scale, limit))
    return gaps.nan_to_num_(widest).clamp_(max=widest).cumsum_(-1)


def soft_rank(
    scores: Tensor, order: Tensor, scale: float, widest: float, kl: bool, projection: Projection
) -> tuple[Tensor, Tensor]:
    """Condition the scores, project them, and read the pooled blocks off the result."""
    theta = _conditioned(scores.gather(1, order), scale, widest)
    ranks = projection(theta, kl)
    # Within a block, theta and the (log) ranks differ by a constant, up to rounding.
    rounding = (theta[:, -1:] + scores.shape[1]) * (4 * torch.finfo(theta.dtype).eps)
    steps = theta.sub_(ranks.log() if kl else ranks).diff()
    blocks = torch.zeros_like(order, dtype=torch.int32)
    torch.cumsum(steps.gt_(rounding), -1, dtype=torch.int32, out=blocks[:, 1:])
    nan_if_absent = scores.contiguous().clamp(0, 0)
    return (
        nan_if_absent.scatter_add_(1, order, ranks.to(scores.dtype)),
        torch.empty_like(blocks).scatter_(1, order, blocks),
    )


def block_sum(values: Tensor, blocks: Tensor) -> Tensor:
    """Give each value the sum over its block."""
    index = blocks.long()
    return torch.zeros_like(values).scatter_add(1, index, values).gather(1, index)


def center(values: Tensor, blocks: Tensor, scale: float) -> Tensor:
    sizes = block_sum(torch.ones_like(values), blocks)
    return (values - block_sum(values, blocks) / sizes) * scale
