"""The mathematics on tensors: batched, masked and on any device."""

from rags_torch.functional._bounds import rho_bounds
from rags_torch.functional._consensus import discordant_order, geometric_mean
from rags_torch.functional._copula import concordance, empirical_copula
from rags_torch.functional._groups import expert_groups
from rags_torch.functional._impute import impute
from rags_torch.functional._metrics import average_precision, kendall_tau, ndcg, precision
from rags_torch.functional._ranks import dense_rank, rank, soft_rank
from rags_torch.functional._rho import (
    rho_lower_bound,
    soft_spearman_rho,
    spearman_matrix,
    spearman_rho,
)
from rags_torch.functional._standings import normalized_ranks

__all__ = [
    "average_precision",
    "concordance",
    "dense_rank",
    "discordant_order",
    "empirical_copula",
    "expert_groups",
    "geometric_mean",
    "impute",
    "kendall_tau",
    "ndcg",
    "normalized_ranks",
    "precision",
    "rank",
    "rho_bounds",
    "rho_lower_bound",
    "soft_rank",
    "soft_spearman_rho",
    "spearman_matrix",
    "spearman_rho",
]
