import itertools
import math

import numpy as np
import oracles
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats

from rags_torch import functional as F

nan = math.nan


def partial_lists(seed, items=12, experts=4):
    random = np.random.default_rng(seed)
    x = random.integers(0, 9, (items, experts)).astype(float)
    return np.where(random.random(x.shape) < 0.3, nan, x)


def test_the_extension_by_hand():
    x = torch.tensor([[1, 2, 3, nan], [2, nan, 1, nan]]).T
    expected = [[13 / 16, 5 / 8, 7 / 16, 1 / 8], [2 / 3, 1 / 4, 5 / 6, 1 / 4]]
    assert_allclose(F.normalized_ranks(x, inputs="ranks").T, expected, rtol=1e-6)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("orthant", ["upper", "lower"])
def test_options_per_expert_follow_the_definitions(seed, orthant):
    x, weights = partial_lists(seed), np.array([0.5, 2, -1, 0])
    inputs, listed = zip(*itertools.product(["scores", "ranks"], ["top", "bottom"]), strict=True)
    u = np.hstack([oracles.normalized_ranks(x[:, [j]], inputs[j], listed[j]) for j in range(4)])
    x, options = torch.from_numpy(x), {"inputs": inputs, "listed": listed}
    assert_allclose(F.normalized_ranks(x, **options), u)
    consensus = F.geometric_mean(x, torch.from_numpy(weights), orthant=orthant, **options)
    assert_allclose(consensus, oracles.log_ranks(u, orthant) @ weights, atol=1e-12)
    rho = oracles.rho(u if orthant == "upper" else 1 - u)
    assert_allclose(F.spearman_rho(x, orthant=orthant, **options), rho)


def test_weights_may_differ_between_lists_and_get_a_gradient():
    x, weights = torch.randn(2, 5, 3).double(), torch.rand(2, 3).double().requires_grad_()
    torch.testing.assert_close(F.geometric_mean(x, weights)[1], F.geometric_mean(x[1], weights[1]))
    assert torch.autograd.gradcheck(lambda w: F.geometric_mean(x, w), weights)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("items", [8, 9, 50, 275])
def test_equal_products_tie_exactly(dtype, items):
    """7·4·2 = 8·1·7, and so on: whichever products are equal as integers."""
    ranks = torch.rand(30, items, 3).argsort(1) + 1
    scores = F.geometric_mean(ranks.to(dtype), inputs="ranks")
    same = ranks.prod(-1)[:, None] == ranks.prod(-1)[..., None]
    assert same.sum() > 30 * items
    assert (scores[:, None] == scores[..., None])[same].all()


@pytest.mark.parametrize("ties", [False, True])
def test_bivariate_rho_and_tau_equal_scipy(ties):
    x = torch.randn(6, 37, 2, dtype=torch.float64).cumsum(-1)
    x = x.round() if ties else x
    expected = [stats.spearmanr(*pair.T).statistic for pair in x]
    for orthant in ("upper", "lower", "average"):
        assert_allclose(F.spearman_rho(x, finite_sample=True, orthant=orthant), expected)
    assert_allclose(F.kendall_tau(*x.unbind(-1)), [stats.kendalltau(*p.T).statistic for p in x])
    assert_allclose(
        F.spearman_matrix(x.mT.flatten(0, 1).T), stats.spearmanr(x.mT.flatten(0, 1).T)[0]
    )


def test_the_average_of_three_is_the_mean_of_the_pairs():
    x = torch.randn(20, 3, dtype=torch.float64)
    pairs = [F.spearman_rho(x[:, pair]) for pair in itertools.combinations(range(3), 2)]
    assert_allclose(F.spearman_rho(x, orthant="average"), np.mean(pairs))


@pytest.mark.parametrize(("items", "experts", "rho"), [(10, 2, 0.8182), (8, 25, 0.1772)])
def test_the_estimator_for_identical_lists(items, experts, rho):
    x = torch.arange(items)[:, None].expand(items, experts)
    assert F.spearman_rho(x) == pytest.approx(rho, abs=5e-5)


@pytest.mark.parametrize("experts", [2, 3, 25, 1000, 5000])
def test_finite_sample_rho_is_one_for_identical_lists_with_ties(experts):
    x = torch.tensor([1.0, 2, 2, 5, nan, nan])[:, None].expand(6, experts)
    assert F.spearman_rho(x, finite_sample=True) == 1


def test_a_thousand_experts_against_exact_arithmetic():
    from fractions import Fraction

    n, d = 30, 1000
    ranks = (torch.arange(n)[:, None] + torch.randn(n, d)).argsort(0).argsort(0) + 1
    mean = Fraction(sum(math.prod(row) for row in ranks.tolist()), n * (n + 1) ** d)
    exact = float((d + 1) * (2**d * mean - 1) / (2**d - d - 1))
    assert F.spearman_rho(ranks.double()).item() == pytest.approx(exact, rel=1e-9, abs=0)
    assert F.spearman_rho(ranks.float()).item() == pytest.approx(exact, rel=1e-6, abs=0)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("orthant", ["upper", "lower"])
def test_the_geometric_mean_maximises_rho_and_its_reverse_minimises_it(seed, orthant):
    x = torch.from_numpy(partial_lists(seed, 6, 3))
    orders = torch.tensor(list(itertools.permutations(range(6))))

    def rho(scores):
        joined = torch.cat([scores[..., None], x.expand(*scores.shape, 3)], -1)
        return F.spearman_rho(joined, orthant=orthant)

    assert_allclose(rho(F.geometric_mean(x, orthant=orthant)), rho(orders).max())
    assert_allclose(rho(F.discordant_order(x, orthant=orthant)), rho(orders).min())


def test_the_papers_minimising_order_is_not_the_least():
    x = torch.tensor([[1, 2, 5, 4, 3], [2, 3, 5, 4, 1], [4, 3, 5, 1, 2]]).T
    assert (F.rank(F.discordant_order(x)) * x.prod(1)).sum() == 271
    assert (F.rank((6 - x).prod(1)) * x.prod(1)).sum() == 273


def test_no_order_falls_below_the_lower_bound():
    orders = torch.tensor(list(itertools.permutations(range(5))))
    x = orders[torch.cartesian_prod(torch.tensor([0]), torch.arange(120), torch.arange(120))].mT
    assert F.rho_lower_bound(3) == pytest.approx(-2 / 3)
    assert F.rho_lower_bound(3) <= F.spearman_rho(x).min() < -0.3
    assert -1e-290 < F.rho_lower_bound(1000) < 0


def test_the_copula_by_counting():
    x, points = partial_lists(0, 40, 3), np.random.default_rng(0).random((25, 3))
    expected = (oracles.normalized_ranks(x)[None] <= points[:, None]).all(-1).mean(1)
    assert_allclose(F.empirical_copula(torch.from_numpy(x), torch.from_numpy(points)), expected)
    complete = torch.randn(9, 1)
    assert_allclose(
        F.empirical_copula(complete, F.normalized_ranks(complete)), F.rank(complete[:, 0]) / 9
    )


def test_concordance_is_kendalls_tau_for_two_and_rho_against_independence():
    x = torch.randn(30, 3, dtype=torch.float64).cumsum(-1)
    tau = stats.kendalltau(*x[:, :2].T).statistic
    assert_allclose(F.concordance(x[:, :2], x[:, :2]), tau * 29 / 30)
    grid = torch.cartesian_prod(*[torch.arange(31.0)] * 3)  # Q(π, C) h(3) = ρ⁺, and h(3) = 1.
    assert F.concordance(grid, x).item() == pytest.approx(F.spearman_rho(x).item(), abs=1e-3)


def test_soft_rho_makes_heads_agree_or_differ():
    for sign, goal in ((1, 0.95), (-1, 0.35)):
        heads = torch.randn(40, 3, requires_grad=True)
        optimizer = torch.optim.Adam([heads], lr=0.05)
        for _ in range(100):
            optimizer.zero_grad()
            (-sign * F.soft_spearman_rho(heads, finite_sample=True)).backward()
            optimizer.step()
        assert sign * F.spearman_rho(heads, finite_sample=True) > goal


@pytest.mark.parametrize("experts", [8, 50])
def test_opposed_camps_are_recovered(experts):
    side = torch.randperm(experts) % 2
    x = torch.randn(100, 1) * (2 * side - 1) + 0.8 * torch.randn(100, experts)
    camps = [torch.nonzero(side == camp).flatten().tolist() for camp in (0, 1)]
    assert sorted(F.expert_groups(x)) == sorted(camps)


def test_independent_experts_form_no_group():
    assert F.expert_groups(torch.randn(4, 100, 12)) == [[j] for j in range(12)]


def test_cohesion_does_not_depend_on_the_size_of_the_group():
    from rags_torch.functional._groups import Cohesion

    x = torch.randn(4000, 1, dtype=torch.float64) + torch.randn(4000, 16)
    cohesion = Cohesion(F.normalized_ranks(x).T, 4000)([tuple(range(size)) for size in (2, 4, 16)])
    assert_allclose(cohesion, 6 / math.pi * math.asin(0.25), atol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": "rank"}, "expected inputs to be one of 'scores', 'ranks', but got 'rank'"),
        ({"listed": ["top"]}, "expected listed for each of 2 experts, but got 1"),
        ({"orthant": "both"}, "expected orthant to be one of"),
        ({"weights": torch.ones(3)}, r"expected weights of shape \(2,\)"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        F.geometric_mean(torch.ones(4, 2), **options)
