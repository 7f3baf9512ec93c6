"""Independent definitions in NumPy and SciPy, for the tests and the benchmarks to compare with."""

import itertools
import math

import numpy as np
from scipy.stats import rankdata


def normalized_ranks(x, inputs="scores", listed="top"):
    """The paper's non-informative extension of one query's (items, experts), column by column."""
    n, out = len(x), np.empty(x.shape)
    for column, result in zip(x.T, out.T, strict=True):
        known = ~np.isnan(column)
        k = known.sum()
        badness = column[known] if inputs == "ranks" else -column[known]
        share = np.full(n, (k + n) / (2 * n))
        share[known] = k / n * rankdata(badness if listed == "top" else -badness) / (k + 1)
        result[:] = 1 - share if listed == "top" else share
    return out


def log_ranks(u, orthant):
    return np.log(u) if orthant == "upper" else -np.log(1 - u)


def rho(u):
    d = u.shape[-1]
    return (d + 1) / (2**d - d - 1) * (2**d * u.prod(-1).mean(-1) - 1)


def completions(column, listed):
    """Every way to give one expert's gaps its free ranks, divided by n + 1."""
    gaps = np.isnan(column)
    n, g = len(column), gaps.sum()
    free = range(1, g + 1) if listed == "top" else range(n - g + 1, n + 1)
    ranks = np.zeros((math.factorial(g), n))
    ranks[:, ~gaps] = rankdata(column[~gaps]) + (g if listed == "top" else 0)
    ranks[:, gaps] = list(itertools.permutations(free))
    return ranks / (n + 1)


def rho_range(x, listed, orthant):
    """The least and the greatest ρ over all completions of scores x."""
    d, products = x.shape[1], np.ones((1, len(x)))
    for column, end in zip(x.T, listed, strict=True):
        u = completions(column, end)
        products = (products[:, None] * (u if orthant == "upper" else 1 - u)).reshape(-1, len(x))
    values = (d + 1) / (2**d - d - 1) * (2**d * products.mean(1) - 1)
    return values.min(), values.max()


def small_partial_lists(random):
    """4 to 8 items and 2 to 5 experts, with ties and gaps, that have 4 to 100,000 completions."""
    while True:
        n, d = random.integers(4, 9), random.integers(2, 6)
        gaps = random.integers(0, min(n, 6), d)
        if 4 <= math.prod(map(math.factorial, gaps)) <= 100_000:
            break
    x = random.integers(0, 2 * n, (n, d)).astype(float)
    for column, count in zip(x.T, gaps, strict=True):
        column[random.choice(n, count, replace=False)] = np.nan
    listed = random.choice(["top", "bottom"], d).tolist()
    return x, {"listed": listed, "orthant": str(random.choice(["upper", "lower"]))}
