"""The options of a least-squares solve, checked up front."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

from .callbacks import Callback
from .eager.evaluator import JacobianOption
from .gradients.unroll import Truncated
from .methods.dogleg import Dogleg
from .methods.gauss_newton import GaussNewton
from .methods.levenberg_marquardt import LevenbergMarquardt
from .methods.line_search import Armijo
from .methods.rule import Method
from .methods.settings import check_choice, check_number
from .problem.batching import check_in_dims
from .problem.bounds import check_pair
from .problem.chart import check_manifold
from .problem.losses import check_loss

_METHODS = {"lm": LevenbergMarquardt, "gn": GaussNewton, "dogleg": Dogleg}
_LINE_SEARCHES = {"armijo": Armijo}


@dataclass(frozen=True)
class Options:
    in_dims: Any
    method: str | Method
    line_search: str | Armijo | None
    max_iter: int | None
    ftol: float | None
    xtol: float | None
    gtol: float | None
    weights: Any
    mask: Any
    information: Any
    loss: Any
    bounds: tuple[Any, Any] | None
    equality: Callable[..., Any] | None
    manifold: Any
    jacobian: JacobianOption
    backward: str | Truncated
    engine: str
    callback: Callback | None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> Options:
        """From the `locals()` of a function that has every option as a parameter."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})

    def __post_init__(self) -> None:
        check_in_dims(self.in_dims)
        self.chosen_method()
        if self.max_iter is not None:
            check_number(
                "max_iter", self.max_iter, "a whole number, 0 or more", lambda v: v >= 0 and v % 1 == 0
            )
        for name in ("ftol", "xtol", "gtol"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), "a number, 0 or more", lambda v: v >= 0)
        if not callable(self.jacobian):
            check_choice("jacobian", self.jacobian, ("auto", "reverse", "forward", "loop"), "a function")
        if not isinstance(self.backward, Truncated):
            check_choice(
                "backward", self.backward, ("implicit", "gauss_newton", "unroll"), "Truncated(steps)"
            )
        check_loss(self.loss)
        check_manifold(self.manifold)
        if self.bounds is not None:
            check_pair(self.bounds)
        if self.equality is not None and not callable(self.equality):
            raise TypeError(
                f"equality must be a function of (x, *args), like the residual; got {self.equality!r}."
            )
        check_choice("engine", self.engine, ("auto", "eager", "fused"))
        if self.callback is not None and not callable(self.callback):
            raise TypeError(
                f"callback must be a function of one argument, the iterate; got {self.callback!r}."
            )

    def chosen_method(self) -> Method:
        method = _named("method", self.method, _METHODS)
        if self.line_search is None:
            return method
        search = _named("line_search", self.line_search, _LINE_SEARCHES)
        if not isinstance(method, GaussNewton):
            raise ValueError(
                f"line_search={self.line_search!r} was given, but {type(method).__name__} has no line "
                'search. Leave it out, or use method="gn".'
            )
        return replace(method, line_search=search)


def _named(name: str, value: Any, classes: dict[str, Any]) -> Any:
    """The object that a name stands for, or the object itself."""
    if isinstance(value, tuple(classes.values())):
        return value
    check_choice(name, value, classes, "an instance of " + " or ".join(c.__name__ for c in classes.values()))
    return classes[value]()
