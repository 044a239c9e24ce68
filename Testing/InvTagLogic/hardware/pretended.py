"""A pretended Apple GPU. Tensors stay on the CPU, and a mark on their storage says that they lie on the device."""

import re
from collections import Counter
from contextlib import contextmanager
from functools import cache
from importlib.resources import files
from unittest import mock

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

MPS, CPU = torch.device("mps"), torch.device("cpu")
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


@cache
def lacking_on_mps():
    """By torch's own list of operations, native_functions.yaml: those with kernels for the CPU and none for MPS."""
    text = (files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text()
    entries = {entry.partition("(")[0]: re.sub("#.*", "", entry) for entry in text.split("\n- func: ")[1:]}

    def back_ends(entry):
        return set(re.findall(r"\w+", " ".join(re.findall(r"^ {4}([\w, ]+):", entry, re.MULTILINE))))

    def lacks(name):
        entry = entries[name]
        found = back_ends(entry)
        if "MPS" in found:
            return False
        if delegate := re.search(r"structured_delegate: (\S+)", entry):
            return lacks(delegate[1])
        if any(key.startswith("Composite") for key in found):
            # Such as logspace, which makes an empty tensor and leaves the rest to logspace.out.
            return "." not in name and f"{name}.out" in entries and lacks(f"{name}.out")
        return "CPU" in found or "ufunc_inner_loop" in entry

    return frozenset(filter(lacks, entries))


def _tensors(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _is_marked(tensor):
    return getattr(tensor.untyped_storage(), "is_on_device", False)


def _names_device(value):
    return value.type == "mps" if isinstance(value, torch.device) else isinstance(value, str) and value == "mps"


class Device:
    """`operations` counts what ran on it. `before` is called with the name of each, and may raise."""

    def __init__(self, lacking):
        self.lacking, self.operations, self.before = lacking, Counter(), lambda name: None
        self.is_called_on = self.is_moving = False

    def moved(self, tensor, is_to_device):
        self.is_moving = True
        try:
            copy = tensor.clone()
        finally:
            self.is_moving = False
        copy.untyped_storage().is_on_device = is_to_device
        if is_to_device:
            _refuse_doubles([copy])
        return copy


class _Calls(TorchFunctionMode):
    """What Python sees: `.device`, `device=`, and copies from one side to the other."""

    def __init__(self, device):
        super().__init__()
        self._device = device

    def __torch_function__(self, function, _types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name == "__get__":
            is_asked = function.__self__ is torch.Tensor.device and _is_marked(args[0])
            return MPS if is_asked else function(*args)
        if name in ("device", "_parse_to", "untyped_storage"):
            return function(*args, **kwargs)
        if name in ("numpy", "__array__") and _is_marked(args[0]) and not kwargs.get("force"):
            raise TypeError("can't convert mps:0 device type tensor to numpy")
        if name in ("to", "cpu", "tensor", "as_tensor", "new_tensor"):
            return self._copy(function, name, args, kwargs)
        if kwargs.get("device") is not None:
            is_on_device, kwargs["device"] = _names_device(kwargs["device"]), CPU
        else:
            is_on_device = any(map(_is_marked, _tensors([*args, *kwargs.values()])))
        return self._call(function, args, kwargs, is_on_device)

    def _call(self, function, args, kwargs, is_on_device):
        before, self._device.is_called_on = self._device.is_called_on, is_on_device
        try:
            return function(*args, **kwargs)
        finally:
            self._device.is_called_on = before

    def _copy(self, function, name, args, kwargs):
        places = [kwargs.get("device"), *(args[1:] if name == "to" else ()), CPU if name == "cpu" else None]
        place = next((one for one in [*places, args[0]] if isinstance(one, torch.device | str | torch.Tensor)), CPU)
        is_to_device = _is_marked(place) if isinstance(place, torch.Tensor) else _names_device(place)
        args, kwargs = [CPU if _names_device(one) else one for one in args], kwargs
        if "device" in kwargs:
            kwargs["device"] = CPU
        source = args[0]
        if name != "new_tensor" and isinstance(source, torch.Tensor) and _is_marked(source) and not is_to_device:
            args[0] = self._device.moved(source, False)
        made = self._call(function, args, kwargs, False)
        return made if _is_marked(made) == is_to_device else self._device.moved(made, is_to_device)


class _Kernels(TorchDispatchMode):
    """What the back end sees: every operation, those of the gradient too."""

    def __init__(self, device):
        super().__init__()
        self._device = device

    def __torch_dispatch__(self, operation, _types, args=(), kwargs=None):
        device, kwargs = self._device, kwargs or {}
        with torch._C.DisableTorchFunction():
            given = list(_tensors([*args, *kwargs.values()]))
            name, marks = operation.name().removeprefix("aten::"), [_is_marked(tensor) for tensor in given]
            if device.is_moving or name == "lift_fresh" or not (any(marks) if given else device.is_called_on):
                return operation(*args, **kwargs)
            if name == "copy_":
                return operation(*args, **kwargs)
            self._check(name, given, marks)
            made = operation(*args, **kwargs)
            for tensor in _tensors([made]):
                tensor.untyped_storage().is_on_device = True
            _refuse_doubles(_tensors([made]))
            return made

    def _check(self, name, given, marks):
        self._device.operations[name] += 1
        self._device.before(name)
        if name in self._device.lacking:
            raise NotImplementedError(f"The operator 'aten::{name}' is not currently implemented for the MPS device.")
        if torch._C._current_graph_task_id() >= 0:  # a gradient follows the places of its forward pass
            return
        may_index = name.partition(".")[0] in _INDEXING and marks[0]
        for tensor, is_marked in zip(given, marks, strict=True):
            if not (is_marked or tensor.ndim == 0 or (may_index and tensor.dtype in (torch.int64, torch.bool))):
                raise RuntimeError(f"Expected all tensors to be on the same device, but {name} got one on the CPU")


def _refuse_doubles(tensors):
    if any(tensor.dtype in (torch.float64, torch.complex128) for tensor in tensors):
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype as the MPS framework doesn't support float64.")


@contextmanager
def pretended_mps(also_lacking=()):
    device = Device(lacking_on_mps() | set(also_lacking))
    is_available = mock.patch("torch.backends.mps.is_available", lambda: True)
    # torch would choose the CPU's own kernel for attention.
    with is_available, sdpa_kernel(SDPBackend.MATH), _Calls(device), _Kernels(device):
        yield device
