"""Every private API of torch that torchnls uses. When a release of torch changes one, this is the file to mend."""

from __future__ import annotations

import contextlib
import functools
import importlib
import operator
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, overrides
from torch._C import _autograd, _functorch
from torch._ops import OpOverload
from torch.autograd import forward_ad
from torch.utils import _python_dispatch
from torch.utils import _pytree as pytree

_C: Any = torch._C

# Pytrees.
__all__ = ["OpOverload", "pytree"]
broadcast_over_tree = pytree._broadcast_to_and_flatten

# Tensors.
base_of = operator.attrgetter("_base")  # of a view
version_of = operator.attrgetter("_version")
is_zero_tensor = Tensor._is_zerotensor  # one without memory, as forward mode makes
flatten_tensors = torch._utils._flatten_dense_tensors
unflatten_tensors = torch._utils._unflatten_dense_tensors
copy_each = torch._foreach_copy_


def storage_id(tensor: Tensor) -> int:
    return int(tensor.untyped_storage()._cdata)


def overlaps_itself(tensor: Tensor) -> bool:
    return bool(torch._debug_has_internal_overlap(tensor) == 1)


# ATen operators.
name_of = operator.attrgetter("_opname")
parameters_of = operator.attrgetter("_schema.arguments")

# torch.func's transforms.
current_transform = _functorch.peek_interpreter_stack
transform_depth = _functorch.get_dynamic_layer_stack_depth
is_wrapped = _functorch.is_functorch_wrapped_tensor
is_batched = _functorch.is_batchedtensor
is_batched_gradient = _functorch.is_legacy_batchedtensor  # from `is_grads_batched`
unwrap_once = _functorch.get_unwrapped
outside_transforms = _C._DisableFuncTorch
may_set_requires_grad = _functorch.get_inplace_requires_grad_allowed
allow_setting_requires_grad = _functorch.set_inplace_requires_grad_allowed
warn_of_missing_batching_rules = _C._functorch._set_vmap_fallback_warning_enabled

# Autograd.
set_grad_enabled = _C._set_grad_enabled  # quicker than torch's context manager
is_forward_grad_enabled = _C._is_fwd_grad_enabled
set_forward_grad_enabled = _C._set_fwd_grad_enabled
next_sequence_number = torch.autograd._get_sequence_nr  # nodes are numbered as they are made
sequence_number_of = operator.methodcaller("_sequence_nr")
outputs_of_node = operator.attrgetter("_input_metadata")  # the shape, dtype and device of each
push_saved_tensor_hooks = _autograd._push_saved_tensors_default_hooks


def direct_apply(function: Any) -> Any:
    """An autograd Function's `apply`, without its slow preparations for torch.func."""
    return super(torch.autograd.Function, function).apply


def pop_saved_tensor_hooks() -> tuple[Any, Any] | None:
    if hooks := _autograd._top_saved_tensors_default_hooks(True):
        _autograd._pop_saved_tensors_default_hooks()
    return hooks


def in_forward_mode() -> bool:
    """That of `torch.func` too."""
    return forward_ad._current_level >= 0


@functools.cache
def load_forward_mode() -> None:
    """torch does this at the first use, and warns that its own code is deprecated."""
    with warnings.catch_warnings(), contextlib.suppress(ImportError):
        warnings.simplefilter("ignore")
        importlib.import_module("torch._decomp.decompositions_for_jvp")


@contextlib.contextmanager
def autograd_inside_a_mode() -> Iterator[None]:
    """A dispatch mode runs below autograd, so that what it computes would have no history."""
    keys = _C.DispatchKey
    with (
        _C._SetExcludeDispatchKeyGuard(keys.AutogradFunctionality, False),
        _C._SetExcludeDispatchKeyGuard(keys.ADInplaceOrView, False),
    ):
        yield


# Modes.
function_mode_depth = _C._len_torch_function_stack
dispatch_mode_depth = _C._len_torch_dispatch_stack
without_function_modes = _C.DisableTorchFunction
push_dispatch_mode = _C._push_on_torch_dispatch_stack
pop_dispatch_mode = functools.partial(_C._pop_torch_dispatch_stack, None)
# For each kind of mode: how to list its stack, to pop from it, and to push on it.
MODE_STACKS = (
    (overrides._get_current_function_mode_stack, overrides._pop_mode, overrides._push_mode),
    (_python_dispatch._get_current_dispatch_mode_stack, _python_dispatch._pop_mode, _python_dispatch._push_mode),
)


class DispatchMode(_python_dispatch.TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports torch._dynamo, which takes seconds


# Tracers and compilers.
is_jit_tracing = _C._is_tracing
get_jit_tracing_state, set_jit_tracing_state = _C._get_tracing_state, _C._set_tracing_state
hidden_from_dynamo = torch._disable_dynamo  # unlike `torch.compiler.disable`, it imports nothing until it is called
DYNAMO = "torch._dynamo"  # no compile runs before this module is imported


def is_symbolic_tracing() -> bool:
    """By make_fx or torch.export, or with fake tensors."""
    keys = _C._TorchDispatchModeKey
    modes = map(_C._get_dispatch_mode, (keys.PROXY, keys.FAKE, keys.FUNCTIONAL))
    return any(mode is not None for mode in modes) or bool(torch._ops._len_torch_dispatch_stack_pre_dispatch())


# Precision.
get_float32_precision, set_float32_precision = _C._get_fp32_precision_getter, _C._set_fp32_precision_setter
is_any_autocast_enabled = _C._is_any_autocast_enabled
without_autocast = _C._DisableAutocast

# The operator that `torch.cdist` calls.
CDIST = torch.ops.aten._cdist_forward.default

# Threads.
EXTENSION_FILE = _C.__file__  # the library that links to torch's OpenMP
