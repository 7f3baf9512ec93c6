import numpy as np
import oracles
import pytest
import torch

from rags_torch import functional as F


def test_against_brute_force():
    random, found = np.random.default_rng(0), []
    for _ in range(120):
        x, settings = oracles.small_partial_lists(random)
        least, greatest = oracles.rho_range(x, **settings)
        low, high = F.rho_bounds(torch.from_numpy(x), **settings)
        assert least - 0.1 < low <= least <= greatest <= high < greatest + 0.1
        for strategy, optimum in (("pessimistic", least), ("optimistic", greatest)):
            ranks = F.impute(torch.from_numpy(x), strategy=strategy, **settings)
            found.append(abs(F.spearman_rho(ranks, orthant=settings["orthant"]) - optimum) < 1e-9)
    assert np.mean(found) >= 0.95


@pytest.mark.parametrize("solver", ["rearrangement", "relaxed"])
@pytest.mark.parametrize("strategy", ["optimistic", "pessimistic"])
def test_known_ranks_stay_and_gaps_take_each_free_rank_once(solver, strategy):
    random = np.random.default_rng(1)
    for _ in range(10):
        x, settings = oracles.small_partial_lists(random)
        ranks = F.impute(torch.from_numpy(x), strategy=strategy, solver=solver, **settings).numpy()
        for column, ours, end in zip(x.T, ranks.T, settings["listed"], strict=True):
            assert np.isclose(oracles.completions(column, end), ours).all(1).any()


def test_the_relaxed_solver_moves_the_right_way_but_no_further_than_the_default():
    x = torch.randn(30, 1) + torch.randn(30, 3)
    x[x < 0] = torch.nan
    rho = [
        F.spearman_rho(F.impute(x, strategy=strategy, solver=solver))
        for strategy, solvers in (("pessimistic", 1), ("optimistic", -1))
        for solver in ["rearrangement", "relaxed"][::solvers]
    ]
    assert rho == sorted(rho)
    assert rho[2] - rho[1] > 0.8 * (rho[3] - rho[0])


def test_the_relaxed_solver_has_a_size_limit():
    with pytest.raises(ValueError, match="at most 250,000 variables"):
        F.impute(torch.full((400, 2), torch.nan), solver="relaxed")


def test_the_bound_holds_where_the_papers_fails():
    """For d = 4, k = 1 and n = 5 the paper claims a tail sum of 488, and 480 is attained."""
    x = torch.full((5, 4), torch.nan, dtype=torch.float64)
    x[0] = 1
    ranks = 6 * (1 - F.impute(x, strategy="pessimistic", orthant="lower"))
    assert ranks[1:].prod(1).sum().item() == pytest.approx(480)
    assert F.rho_bounds(x, orthant="lower")[0] <= oracles.rho(ranks.numpy() / 6) + 1e-12


def test_a_seed_repeats_and_leaves_the_global_generator_alone():
    x = torch.randn(40, 4).masked_fill(torch.rand(40, 4) < 0.6, torch.nan)
    state = torch.get_rng_state()
    first, again, other = (F.impute(x, strategy="pessimistic", seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
