"""Run the compiled loops over the rows of CPU tensors, on PyTorch's own OpenMP threads.

Those threads spin between operators, so a second pool would have to fight them for the cores.
Sharing them also means that `torch.set_num_threads` applies, which keeps DataLoader workers serial
and so safe after a fork. With a PyTorch that has no OpenMP, the loops run on the calling thread.
"""

import ctypes
import struct
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rags_torch.functional._kernels import loops

_CELLS_PER_THREAD = 4096
_JOB = struct.Struct("10q2d")  # As `loops.work` reads it. The first two are its counters.


def _find_openmp() -> Any:
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


_parallel = _find_openmp()


def _run(
    task: int, values: Tensor, indices: Tensor | None, scale: float = 0, widest: float = 0
) -> Tensor:
    if values.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"expected float32 or float64 rows, but got {values.dtype}")
    values = values.contiguous()
    out, (rows, width) = values.new_empty(values.shape), values.shape
    if rows * width == 0:
        return out
    threads = torch.get_num_threads() if _parallel and rows > 1 else 1
    threads = threads if rows * width >= 2 * _CELLS_PER_THREAD else 1
    scratch = np.empty((threads, loops.SCRATCH_ARRAYS, width + loops.SCRATCH_MARGIN))
    addresses = values.data_ptr(), out.data_ptr(), 0 if indices is None else indices.data_ptr()
    job = (ctypes.c_int64 * 12)()
    layout = task, rows, width, values.element_size()
    _JOB.pack_into(job, 0, 0, 0, *layout, *addresses, scratch.ctypes.data, scale, widest)
    if threads > 1:
        _parallel(loops.work.address, job, threads, 0)
    else:
        loops.work.ctypes(ctypes.addressof(job))
    return out


def argsort(scores: Tensor) -> Tensor:
    order = scores.new_empty(scores.shape, dtype=torch.int32)
    _run(loops.ARGSORT, scores, order)
    return order.long()


def rank(scores: Tensor) -> Tensor:
    return _run(loops.RANK, scores, None)


def soft_rank(scores: Tensor, scale: float, widest: float, kl: bool) -> tuple[Tensor, Tensor]:
    blocks = scores.new_empty(scores.shape, dtype=torch.int32)
    return _run(loops.SOFT_KL if kl else loops.SOFT_L2, scores, blocks, scale, widest), blocks


def center(values: Tensor, blocks: Tensor, scale: float) -> Tensor:
    return _run(loops.CENTER, values, blocks.contiguous(), scale)
