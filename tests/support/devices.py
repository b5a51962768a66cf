"""Take a GPU's paths on the CPU, and count the host synchronisations."""

from collections import Counter
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchnls.runtime.operators import tensors_in

WAITING = {
    *("_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select", "_unique2", "unique_dim"),
    *("repeat_interleave", "bincount", "_linalg_check_errors"),
    *("_linalg_svd", "_linalg_eigh", "linalg_pinv"),  # on a GPU these check their own status
}
READERS = {"tolist", "numpy", "__array__"}
COPIERS = {"tensor", "as_tensor", "new_tensor"}


def as_if_on_a_gpu():
    return mock.patch("torchnls.runtime.host._CPU_IS_THE_HOST", False)


class Watch(TorchDispatchMode):
    """Counts the waits by their cause, and notes the dtypes that are made."""

    def __init__(self):
        super().__init__()
        self.waits, self.dtypes = Counter(), set()
        self._calls = _Calls(self.waits)

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __enter__(self):
        self._calls.__enter__()
        return super().__enter__()

    def __exit__(self, *details):
        super().__exit__(*details)
        self._calls.__exit__(*details)

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name = op._opname
        by_mask = name.startswith(("index", "_index")) and any(v.dtype == torch.bool for v in tensors_in(args[1:2]))
        self.waits[name] += name in WAITING or by_mask
        result = op(*args, **(kwargs or {}))
        self.dtypes.update(value.dtype for value in tensors_in([result]) if value.ndim)
        return result


class _Calls(TorchFunctionMode):
    """What never reaches the dispatcher: reading into Python, and a blocking copy of Python's numbers."""

    def __init__(self, waits):
        super().__init__()
        self._waits = waits

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        copies = name in COPIERS and kwargs.get("device") != "cpu" and not isinstance(args[-1], torch.Tensor)
        if name in ("__getitem__", "__setitem__"):
            index = args[1] if isinstance(args[1], tuple) else args[1:2]
            gathers = any(isinstance(part, torch.Tensor) and part.ndim for part in index)
            copies = any(isinstance(part, list) for part in index) or (gathers and isinstance(args[-1], int | float))
        self._waits[name] += name in READERS or copies
        return func(*args, **kwargs)
