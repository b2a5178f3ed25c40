"""A pretend accelerator, for machines that have no real one.

Its tensors say that they are on the `meta` device, but hold values. Like a GPU it refuses to mix with tensors
on the CPU. It notes every operation that it runs, and those at which a GPU would make the host wait.
"""

import contextlib
from collections import Counter

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE, CPU, aten = torch.device("meta"), torch.device("cpu"), torch.ops.aten
COPIES = (aten._to_copy.default, aten.copy_.default)
INDEXING = (aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default)
WAITS = (aten._local_scalar_dense.default, aten._linalg_check_errors.default, aten._linalg_eigh.default)
WAITS += (aten.equal.default, aten.nonzero.default, aten.masked_select.default, aten._unique2.default)
WAITS += (aten._linalg_svd.default, aten.bincount.default, aten.repeat_interleave.Tensor)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        remote = cls._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device=DEVICE, **layout)
        remote.held = values
        return remote

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError(f"{func} was called with the accelerator switched off")

    def tolist(self):
        return self.cpu().tolist()

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        if isinstance(self, torch.nn.Parameter):
            return memo.setdefault(id(self), torch.nn.Parameter(copy, self.requires_grad))
        return copy.requires_grad_(self.requires_grad)


class Accelerator(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations, self.waits = Counter(), []

    @contextlib.contextmanager
    def switched_on(self):
        with self, _FromPython():
            yield self

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        reads = any(isinstance(tensor, Remote) for tensor in tensors)
        target = kwargs.get("device") or (
            args[0].device if func is aten.copy_.default else DEVICE if reads else CPU
        )
        if not reads and target != DEVICE:
            return func(*args, **kwargs)
        self._note(func, args, kwargs, tensors, target)
        held, options = tree_map_only(Remote, lambda tensor: tensor.held, (args, kwargs))
        result = func(*held, **(options | {"device": CPU} if "device" in options else options))
        if target != DEVICE:
            return result
        with torch.inference_mode(
            torch.is_inference_mode_enabled() and not (func.is_view and not args[0].is_inference())
        ):
            return return_and_correct_aliasing(
                func, args, kwargs, tree_map_only(torch.Tensor, Remote, result)
            )

    def _note(self, func, args, kwargs, tensors, target):
        self.operations[func] += 1
        assert not any(type(t) is torch.Tensor and t.is_meta for t in tensors), f"{func} got no values"
        at_home = [tensor for tensor in tensors if not isinstance(tensor, Remote) and tensor.ndim]
        if func in COPIES:
            hurried = kwargs.get("non_blocking") or any(flag is True for flag in args[2:])
            waits = target != DEVICE or (at_home and not hurried)
        elif func in INDEXING and isinstance(args[0], Remote):
            waits = at_home or any(index is not None and index.dtype == torch.bool for index in args[1])
        elif at_home:
            raise RuntimeError(f"Expected all tensors to be on the same device in {func}")
        else:
            waits = func in WAITS
        if waits:
            self.waits.append(func)


class _FromPython(TorchFunctionMode):
    """torch drops the values of a list that is turned into a tensor on `meta`, so go by way of the CPU."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        from_values = func in (torch.tensor, torch.as_tensor) and not isinstance(args[0], torch.Tensor)
        if from_values and kwargs.get("device") == DEVICE:
            return func(*args, **kwargs | {"device": CPU}).to(DEVICE)
        if func is torch.Tensor.__getitem__ and isinstance(args[0], Remote):
            indices = args[1] if isinstance(args[1], tuple) else (args[1],)
            return args[0][tuple(torch.tensor(i) if isinstance(i, list) else i for i in indices)]
        if (
            func is torch.Tensor.__setitem__
            and isinstance(args[0], Remote)
            and isinstance(args[2], int | float)
        ):
            return func(*args[:2], args[0].new_full((), args[2]))
        return func(*args, **kwargs)
