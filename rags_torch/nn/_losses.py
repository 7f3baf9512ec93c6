"""Ranking losses as modules."""

import warnings
from typing import Literal, TypeAlias, get_args

import torch
from torch import Tensor, nn

from rags_torch.functional import _checks as checks
from rags_torch.functional._checks import Backend, Inputs, Listed, Mask, Orthant, Scores
from rags_torch.functional._losses import ndcg_loss, spearman_loss

Reduction: TypeAlias = Literal["mean", "sum", "none"]
Gain: TypeAlias = Literal["linear", "exponential"]


class _SoftRankLoss(nn.Module):
    def __init__(self, softness: float, backend: Backend, reduction: Reduction) -> None:
        super().__init__()
        checks.check_nonnegative("softness", softness)
        checks.check_choice("backend", backend, checks.BACKENDS)
        checks.check_choice("reduction", reduction, get_args(Reduction))
        self.softness, self.backend, self.reduction = float(softness), backend, reduction

    def _reduce(self, scores: Tensor, losses: Tensor, informative: Tensor) -> Tensor:
        if scores.ndim > 2 and scores.shape[-1] == 1 and not torch.compiler.is_compiling():
            shape = tuple(scores.shape)
            warnings.warn(
                f"scores of shape {shape} are lists of one item; squeeze(-1)?", stacklevel=2
            )
        if self.reduction != "none":
            losses = losses.sum()
        if self.reduction == "mean":
            losses = losses / informative.sum().clamp(min=1)
        return losses.to(checks.result_float(scores))

    def extra_repr(self) -> str:
        return f"softness={self.softness}, backend={self.backend!r}"


class SpearmanLoss(_SoftRankLoss):
    """1 - ρ between soft ranks of the scores and the targets, with ρ = 1 for the best order.

    Targets are labels (*batch, items), or several rankings (*batch, items, m) whose best order is
    their geometric mean. Equal scores give 1. A list whose targets all tie is left out.

    >>> loss = SpearmanLoss(softness=0)
    >>> loss(torch.tensor([0.1, 0.5, 0.9]), torch.tensor([0, 2, 1]))
    tensor(0.5000)

    Args:
        softness: 0 gives exact ranks and no gradient. From about 2 on, the loss acts like
            Pearson's correlation with the scores. Their scale and number do not matter.
        inputs: Whether higher ("scores") or lower ("ranks") targets are better.
        listed: Which end a target with gaps (NaN) has listed.
        orthant: Whether to use ρ⁺ ("upper") or ρ⁻. They are equal for one target.
        backend: Who computes soft ranks.
        reduction: The mean over lists, their sum, or one value for each.
    """

    def __init__(
        self,
        *,
        softness: float = 1.0,
        inputs: Inputs = "scores",
        listed: Listed = "top",
        orthant: Orthant = "upper",
        backend: Backend = "auto",
        reduction: Reduction = "mean",
    ) -> None:
        super().__init__(softness, backend, reduction)
        checks.per_expert("inputs", inputs, checks.INPUTS, len(inputs))
        checks.per_expert("listed", listed, checks.ENDS, len(listed))
        checks.check_choice("orthant", orthant, checks.ORTHANTS)
        self.inputs, self.listed, self.orthant = inputs, listed, orthant

    def forward(self, scores: Scores, targets: Tensor, mask: Mask | None = None) -> Tensor:
        """Return the loss of scores against labels or several rankings."""
        options = self.inputs, self.listed, self.orthant, self.softness, self.backend
        return self._reduce(scores, *spearman_loss(scores, targets, mask, *options))


class NDCGLoss(_SoftRankLoss):
    """1 - NDCG with soft positions, which weights the top of each list most.

    A list whose gains are all equal is left out.

    >>> NDCGLoss(softness=0)(torch.tensor([0.9, 0.5, 0.1]), torch.tensor([0, 0, 1]))
    tensor(0.5000)

    Args:
        softness: As in `SpearmanLoss`. Above 1 the top loses its weight and training suffers.
        gain: The label itself, or 2^label - 1.
        backend: Who computes soft ranks.
        reduction: The mean over lists, their sum, or one value for each.
    """

    def __init__(
        self,
        *,
        softness: float = 0.6,
        gain: Gain = "exponential",
        backend: Backend = "auto",
        reduction: Reduction = "mean",
    ) -> None:
        super().__init__(softness, backend, reduction)
        checks.check_choice("gain", gain, get_args(Gain))
        self.gain = gain

    def forward(self, scores: Scores, labels: Scores, mask: Mask | None = None) -> Tensor:
        """Return the loss of scores against graded labels."""
        options = self.gain == "exponential", self.softness, self.backend
        return self._reduce(scores, *ndcg_loss(scores, labels, mask, *options))
