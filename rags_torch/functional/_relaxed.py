"""The paper's relaxed assignment programme for imputation, solved with L-BFGS on the CPU."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rags_torch.functional._gaps import Gaps

MOST_VARIABLES = 250_000
_PENALTIES = (0.1, 1.0, 10.0, 100.0)  # Each solution starts the next, stricter problem.
_STEPS = 500


def _expected_slots(
    known: NDArray, missing: NDArray, free: list[NDArray], sign: int, seed: int
) -> list[NDArray]:
    """Spread each gap over its expert's free ranks, with penalties on row and column sums."""
    from scipy.optimize import Bounds, minimize
    from scipy.special import logsumexp

    sizes = [len(logs) for logs in free]
    ends = np.cumsum(np.square(sizes))

    def blocks(flat: NDArray) -> list[NDArray]:
        return [
            part.reshape(n, n) for part, n in zip(np.split(flat, ends[:-1]), sizes, strict=True)
        ]

    def objective(flat: NDArray, penalty: float) -> tuple[float, NDArray]:
        totals, violation, shares = known.copy(), 0.0, blocks(flat)
        for share, rows, logs in zip(shares, missing, free, strict=True):
            totals[rows] += share @ logs
        value, gradient = logsumexp(totals), np.empty_like(flat)
        pull = -sign * len(known) * np.exp(totals - value)
        for share, slope, rows, logs in zip(shares, blocks(gradient), missing, free, strict=True):
            per_item, per_rank = share.sum(1) - 1, share.sum(0) - 1
            violation += per_item @ per_item + per_rank @ per_rank
            slope[:] = pull[rows, None] * logs + 2 * penalty * (per_item[:, None] + per_rank)
        return -sign * len(known) * value + penalty * violation, gradient

    noise = np.random.default_rng(seed).uniform(0.9, 1.1, ends[-1])
    flat = noise / np.repeat(sizes, np.square(sizes))
    for penalty in _PENALTIES if len(flat) else ():
        options = {"jac": True, "bounds": Bounds(0, 1), "options": {"maxiter": _STEPS}}
        flat = minimize(objective, flat, (penalty,), "L-BFGS-B", **options).x
    return [share @ np.arange(len(share)) for share in blocks(flat)]


def solve_relaxed(gaps: Gaps, sign: int, seed: int) -> Tensor:
    """Return for each gap its expected place among the free ranks, one list after another."""
    variables = int(gaps.slots.sum(-1).square().sum(-1).max())
    if variables > MOST_VARIABLES:
        raise ValueError(
            f"expected at most {MOST_VARIABLES:,} variables (the sum over experts of gaps²) "
            f"for the relaxed solver, but got {variables:,}. Use the default solver."
        )
    keys = np.zeros(gaps.known.shape)
    parts = gaps.logs(gaps.known).sum(1), gaps.missing, gaps.logs(gaps.free), gaps.real
    for key, known, missing, free, real in zip(
        keys, *(p.cpu().numpy() for p in parts), strict=True
    ):
        if missing.any():
            logs = [row[:count] for row, count in zip(free, missing.sum(1), strict=True)]
            slots = _expected_slots(known[real], missing[:, real], logs, sign, seed)
            key[missing] = np.concatenate(slots)
    return torch.from_numpy(keys).to(gaps.known)
