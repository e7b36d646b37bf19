"""Where to compute when the caller does not say."""

import multiprocessing
import warnings
from functools import cache

import torch

from .internals import has_inherited_cuda


def _is_forked() -> bool:
    """CUDA cannot be used after a fork from a process that has touched it, as a DataLoader's parent usually has."""
    is_worker = multiprocessing.parent_process() is not None
    return has_inherited_cuda() or (is_worker and multiprocessing.get_start_method(allow_none=True) == "fork")


@cache
def _run_a_kernel(index: int) -> None:
    """torch calls a GPU available even if it was not built for it."""
    torch.ones(1, device=f"cuda:{index}").add(1).item()


def default_device(local_rank: int | None = None) -> torch.device:
    """The current CUDA device, or that of the rank, if it works. Apple's MPS is used only when it is asked for."""
    if _is_forked() or not torch.cuda.is_available():
        return torch.device("cpu")
    try:
        index = torch.cuda.current_device() if local_rank is None else local_rank % torch.cuda.device_count()
        _run_a_kernel(index)
    except RuntimeError as error:
        cause = (str(error).strip().splitlines() or [""])[0]
        warnings.warn(f"the GPU cannot run this build of torch ({cause}), so the CPU is used", stacklevel=2)
        return torch.device("cpu")
    return torch.device("cuda", index)
