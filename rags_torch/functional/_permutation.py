"""ρ⁺ of experts that were made independent by shuffling."""

import math

import torch
from torch import Tensor

from rags_torch.functional._checks import fill
from rags_torch.functional._kernels import argsort
from rags_torch.functional._rho import log_mean_exp, perfect_excess, rho_from_excess

_CELLS_AT_ONCE = 1 << 20


def shuffled_rho(ranks: Tensor, mask: Tensor, draws: int, generator: torch.Generator) -> Tensor:
    """(draws, lists) for normalised ranks (lists, experts, items) whose padding comes last."""
    logs, values = (2 * ranks).log(), []
    for part in torch.arange(draws).split(_CELLS_AT_ONCE // ranks.numel() + 1):
        keys = torch.rand(len(part), *ranks.shape, generator=generator).to(ranks.device)
        order = argsort(fill(keys, mask[None, :, None], math.nan).flatten(0, 2)).view(keys.shape)
        totals = logs.expand_as(order).gather(-1, order).sum(-2)
        values.append(rho_from_excess(log_mean_exp(totals, mask), perfect_excess(ranks.shape[1])))
    return torch.cat(values)
