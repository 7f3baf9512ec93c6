"""Least squares from statistics that add up over batches and processes.

The statistics are the cross products of the columns [1, features..., target], kept apart for each
of a few groups of lists so that the ridge can be cross-validated without a second pass.
"""

import torch
from torch import Tensor

from rags_torch.functional._features import center

GROUPS = 5
_RANK_TOLERANCE = 1e-12  # Of the features' sum of squares. Smaller eigenvalues are rounding.
_RIDGES = [10 ** (power / 4) for power in range(-20, 9)]  # In mean sums of squares of a feature.


def cross_products(
    terms: Tensor, target: Tensor, mask: Tensor | None, groups: Tensor | None, centered: bool
) -> Tensor:
    """Statistics of terms (*batch, features, items) and their target (*batch, 1, items).

    `groups` gives each list's group. Without it there is only one.
    """
    columns = torch.cat([torch.ones_like(target), terms, target], -2)
    if centered:
        columns[..., 1:, :] = center(columns[..., 1:, :], mask)
    if mask is not None:
        columns *= mask[..., None, :]
    lists = columns.reshape(columns.shape[:-2].numel(), *columns.shape[-2:])
    parts = [lists] if groups is None else [lists[groups.flatten() == g] for g in range(GROUPS)]
    rows = [part.transpose(0, 1).flatten(1) for part in parts]
    return torch.stack([part @ part.T for part in rows])


def _normal_equations(statistics: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """With the bias eliminated: eigenvalues (0 if negligible), eigenvectors, right side, means."""
    means = statistics[0, 1:] / statistics[0, 0]
    scatter = statistics[1:, 1:] - statistics[0, 0] * means[:, None] * means
    values, vectors = torch.linalg.eigh(scatter[:-1, :-1])
    floor = _RANK_TOLERANCE * statistics.diagonal()[:-1].sum()
    return torch.where(values > floor, values, 0), vectors, scatter[:-1, -1] @ vectors, means


def _solutions(statistics: Tensor, ridges: Tensor, nonnegative: bool) -> Tensor:
    """A row [bias, weights...] for each ridge."""
    values, vectors, right, means = _normal_equations(statistics)
    shrunk = values + ridges[:, None]
    weights = torch.where(values > 0, right / shrunk, 0) @ vectors.T
    if nonnegative:
        from scipy.optimize import nnls

        # A trace of ridge makes the solution unique: copies of an expert share its weight.
        roots = (shrunk + 1e-10 * values.max().clamp(min=1)).sqrt().cpu()
        targets = torch.where(values > 0, right, 0).cpu() / roots
        for row, root, target in zip(weights, roots, targets, strict=True):
            design = (vectors.cpu() * root).T.numpy()
            row.copy_(torch.from_numpy(nnls(design, target.numpy(), maxiter=100 * len(root))[0]))
    return torch.cat([(means[-1] - weights @ means[:-1])[:, None], weights], -1)


def choose_ridge(statistics: Tensor, nonnegative: bool) -> float:
    """The ridge with the least squared error on held-out groups.

    With fewer than two groups nothing can be held out, and the ridge is as large as a feature's
    mean sum of squares.
    """
    total = statistics.sum(0)
    unit = _normal_equations(total)[0].mean()
    held_out = [group for group in statistics if 0 < group[0, 0] < total[0, 0]]
    if not held_out:
        return float(unit)
    ridges = unit * total.new_tensor(_RIDGES)
    errors = torch.zeros_like(ridges)
    for group in held_out:
        solutions = _solutions(total - group, ridges, nonnegative)
        residual = torch.cat([solutions, -torch.ones_like(ridges)[:, None]], -1)
        errors += ((residual @ group) * residual).sum(-1)
    return float(ridges[errors.argmin()])


def solve(statistics: Tensor, ridge: float, nonnegative: bool) -> tuple[Tensor, Tensor]:
    """The weights and bias that minimise Σ residual² + ridge · Σ weight².

    Among equally good weights these have the least norm. The bias is free, so a constant feature
    gets weight 0.
    """
    solution = _solutions(statistics.sum(0), statistics.new_full((1,), ridge), nonnegative)[0]
    return solution[1:], solution[0]
