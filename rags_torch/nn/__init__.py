"""The layer and its losses."""

from rags_torch.nn._losses import NDCGLoss, SpearmanLoss
from rags_torch.nn._rags import RAGS

__all__ = ["RAGS", "NDCGLoss", "SpearmanLoss"]
