"""A device other than the host, for machines that have none. Its tensors say "meta", and hide their values on the CPU.

Like a GPU, it refuses to mix its tensors with the host's. It counts what would make the host wait for it,
and refuses what CUDA would under deterministic algorithms.
"""

from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("meta")
_WAITING = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2", "bincount", "_linalg_check_errors"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# What `torch.use_deterministic_algorithms` refuses on CUDA in a forward pass, in any version that is supported.
NOT_DETERMINISTIC = {"median.dim", "nanmedian.dim", "kthvalue", "histc", "put", "put_", "max_unpool2d", "bincount"}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        with torch.inference_mode(values.is_inference()):
            tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, **layout)
        tensor.hidden = values
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _Dispatch(Traffic()).__torch_dispatch__(func, types, args, kwargs)


@dataclass
class Traffic:
    waits: list = field(default_factory=list)
    """The names of the operations that waited."""
    launches: int = 0
    """The operations that are not views or allocations."""
    copies_from_host: int = 0
    bytes_to_host: int = 0
    types_from_host: set = field(default_factory=set)
    """Of the copies that are as large as a small picture."""


class _Dispatch(TorchDispatchMode):
    def __init__(self, traffic):
        super().__init__()
        self.traffic = traffic

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.overloadpacket.__name__
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        there = [each for each in tensors if isinstance(each, OnDevice)]
        if not there and not any(
            isinstance(each, torch.device) and each == DEVICE for each in (*args, *kwargs.values())
        ):
            return func(*args, **kwargs)
        with self:  # Under inference mode, operations arrive whole that would otherwise have been taken apart.
            if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                return result
        assert NOT_DETERMINISTIC.isdisjoint({name, func.__name__}), f"{func} is not deterministic on CUDA"
        if name == "_conj":  # This is a lazy flag on the hidden values, which later operations would not see.
            return OnDevice(torch.conj_physical(args[0].hidden))
        if torch.Tag.inplace_view in func.tags:
            with no_dispatch():
                func(*args, **kwargs)  # The shape that it shows must follow that of its values.
        ends_there = kwargs["device"] == DEVICE if kwargs.get("device") else bool(there)
        self._count(name, tensors, there, ends_there)
        is_view = func.is_view or torch.Tag.inplace_view in func.tags or name == "_unsafe_view"
        self.traffic.launches += not (is_view or "empty" in name)
        if kwargs.get("device"):
            kwargs["device"] = torch.device("cpu")
        args, kwargs = tree_map(lambda each: each.hidden if isinstance(each, OnDevice) else each, (args, kwargs))
        given = {id(each.hidden if isinstance(each, OnDevice) else each): each for each in tensors}

        def returned(result):
            if not isinstance(result, torch.Tensor):
                return result
            return given[id(result)] if id(result) in given else OnDevice(result) if ends_there else result

        return tree_map(returned, func(*args, **kwargs))

    def _count(self, name, tensors, there, ends_there):
        here = [each for each in tensors if not isinstance(each, OnDevice) and each.ndim]
        if name in ("_to_copy", "copy_"):
            source, ends_there = tensors[-1], isinstance(tensors[0], OnDevice) if name == "copy_" else ends_there
            if isinstance(source, OnDevice) and not ends_there:
                self.traffic.waits.append(name)
                self.traffic.bytes_to_host += source.numel() * source.element_size()
            elif ends_there and not isinstance(source, OnDevice):
                self.traffic.copies_from_host += 1
                self.traffic.types_from_host |= {source.dtype} if source.numel() >= 64**2 else set()
            return
        assert not (there and here), f"{name} has tensors of both the host and the device"
        is_masked = name in _INDEXING and any(
            each.dtype == torch.bool for each in tensors[1 : None if name == "index" else -1]
        )
        if name in _WAITING or is_masked:
            self.traffic.waits.append(name)


class _Literals(TorchFunctionMode):
    """torch would drop the values of a literal on "meta" before any dispatch."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and isinstance(args[0], OnDevice):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        if func is torch.Tensor.__getitem__ and isinstance(args[0], OnDevice):
            indices = args[1] if isinstance(args[1], tuple) else (args[1],)
            return func(args[0], tuple(torch.tensor(i).to(DEVICE) if isinstance(i, list) else i for i in indices))
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE and not torch.is_tensor(args[0]):
            return func(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return func(*args, **kwargs)


@contextmanager
def simulated_device():
    traffic = Traffic()
    with _Literals(), _Dispatch(traffic):
        yield traffic
