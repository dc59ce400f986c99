"""A stand-in for a GPU: tensors that compute on the CPU, but name another device and refuse what a GPU's would."""

from collections import Counter
from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from hybrid_recon.operators.pet.projector import _Sheets
from hybrid_recon.operators.xray.fbp import _Backprojector
from hybrid_recon.operators.xray.projector import XrayProjector

OTHER = torch.device("meta")
_aten = torch.ops.aten
# A GPU's tensor may be copied from the CPU's, or indexed by it.
_MAY_MIX = (_aten.copy_, _aten.index, _aten.index_put, _aten.index_put_, _aten._index_put_impl_)
# The CPU must wait for these, since it needs their value or their size.
_WAITING = (_aten._local_scalar_dense, _aten.nonzero, _aten.equal, _aten.masked_select)
_counts = Counter()


class _Elsewhere(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=OTHER, **layout)
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


def _run(function, args, kwargs):
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    there = any(isinstance(each, _Elsewhere) for each in tensors)
    here = any(not isinstance(each, _Elsewhere) and each.ndim for each in tensors)
    allowed = function.overloadpacket is _aten.copy_ or (
        function.overloadpacket in _MAY_MIX and isinstance(args[0], _Elsewhere)
    )
    assert allowed or not (there and here), f"{function} was given tensors on two devices"
    moves = tensors and kwargs.get("device") is not None and function.overloadpacket is _aten._to_copy
    masked = function.overloadpacket is _aten.index and any(each.dtype == torch.bool for each in tensors[1:])
    _counts["copies"] += bool((there and here) or (moves and there != (kwargs["device"] == OTHER)))
    _counts["waits"] += there and (masked or function.overloadpacket in _WAITING)
    if kwargs.get("device") is not None:
        there, kwargs = kwargs["device"] == OTHER, kwargs | {"device": torch.device("cpu")}
    held, named = tree_map_only(_Elsewhere, lambda each: each.held, (args, kwargs))
    # A dispatch mode would overlook the flag of a lazy conjugate.
    result = (_aten.conj_physical if function is _aten._conj.default else function)(*held, **named)
    if function.overloadpacket.__name__.endswith("_"):
        return args[0]
    return tree_map_only(torch.Tensor, _Elsewhere, result) if there else result


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


class _Conversions(TorchFunctionMode):
    """Those that pass values to or from Python, and so never reach the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == OTHER:
            return function(*args, **kwargs | {"device": "cpu"}).to(OTHER)
        if args and isinstance(args[0], _Elsewhere):
            if function is torch.Tensor.new_tensor:
                return args[0].held.new_tensor(*args[1:], **kwargs).to(OTHER)
            if function is torch.Tensor.tolist or (function is torch.Tensor.numpy and kwargs.get("force")):
                _counts["waits"] += 1
                return function(args[0].held, **kwargs)
            if function is torch.Tensor.__setitem__ and not isinstance(args[2], torch.Tensor):
                args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype).to(OTHER))
        return function(*args, **kwargs)


@contextmanager
def other_device():
    """Within it, `OTHER` holds values. It comes with the counts of `copies` between devices and of `waits`."""
    global _counts
    _counts = Counter()
    with _Conversions(), _Operations():
        yield OTHER, _counts


def on_its_values(function, tensor):
    """As a kernel on the device would."""
    with _disable_current_modes():
        result = function(tensor.held)
    return _Elsewhere(result)


def stand_in_kernels(monkeypatch, spoil=lambda result: result):
    """The CPU's kernels take the place of Triton's, which cannot read this device's tensors."""

    class Twin:
        def __init__(self, operator):
            self.forward, self.adjoint = (
                lambda x, back=back: on_its_values(lambda held: spoil(operator._on_cpu(held, back)), x)
                for back in (False, True)
            )

    for kind in (XrayProjector, _Backprojector, _Sheets):
        monkeypatch.setattr(kind, "_twin", lambda operator, device: Twin(operator))
