"""Keep autocast and TF32 out of the solver's algebra, which needs every digit of its dtype."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

_BACK_ENDS = ("cuda", "mkldnn")
_EXACT = frozenset({"none", "ieee"})
_get, _set = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter


class _Products:
    """torch's setting holds for the whole process, so the first thread in changes it and the last out restores it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def need_care(self) -> bool:
        return bool(self._users) or not _EXACT.issuperset(map(_get, _BACK_ENDS, ("matmul", "matmul")))

    def enter(self) -> None:
        with self._lock:
            if not self._users:
                self._own = [_get(name, "matmul") for name in _BACK_ENDS]
                self._overall = "highest"
                with contextlib.suppress(RuntimeError):  # if only the settings for each back end were used
                    self._overall = torch.get_float32_matmul_precision()
                torch.set_float32_matmul_precision("highest")
            self._users += 1

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                torch.set_float32_matmul_precision(self._overall)
                for name, precision in zip(_BACK_ENDS, self._own, strict=True):
                    _set(name, "matmul", "none")  # it may have been inherited
                    if _get(name, "matmul") != precision:
                        _set(name, "matmul", precision)


_products = _Products()


def is_reduced() -> bool:
    """Whether the caller has asked torch for less than full precision in products. It also works inside a solve."""
    return _products.need_care()


class FullPrecision:
    """A context. It changes nothing unless the caller has asked torch for less."""

    def __enter__(self) -> FullPrecision:
        self._autocast: Any = torch._C._DisableAutocast() if torch._C._is_any_autocast_enabled() else None
        self._products = _products.need_care()
        if self._autocast:
            self._autocast.__enter__()
        if self._products:
            _products.enter()
        return self

    def __exit__(self, *details: object) -> None:
        if self._products:
            _products.leave()
        if self._autocast:
            self._autocast.__exit__(None, None, None)

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        """For the caller's own code."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()
