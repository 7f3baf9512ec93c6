"""Fold training with Lightning. Nothing else in the package imports it."""

from rags_torch.training._data import RankingDataModule
from rags_torch.training._module import RAGSModule

__all__ = ["RAGSModule", "RankingDataModule"]
