"""The options of a solve, checked up front."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, get_args

import torch

from ..driver.callbacks import Callback, listed
from ..driver.goal import Kind
from ..eager.evaluator import JacobianOption
from ..eager.surface import DENSE
from ..geometry.chart import check_manifold
from ..gradients.unroll import Truncated
from ..methods.least_squares.dogleg import Dogleg
from ..methods.least_squares.gauss_newton import GaussNewton
from ..methods.least_squares.levenberg_marquardt import LevenbergMarquardt
from ..methods.line_search import LINE_SEARCHES, LineSearch, LineSearchName
from ..methods.minimize.bfgs import BFGS
from ..methods.minimize.first_order import BarzilaiBorwein, GradientDescent, NonlinearCG
from ..methods.minimize.lbfgs import LBFGS
from ..methods.minimize.newton import Newton
from ..methods.minimize.newton_krylov import NewtonCG, NewtonKrylov
from ..methods.minimize.trust_region import TrustNewton
from ..methods.settings import Limits, check_choice, check_number, limits_for, named
from ..methods.step_rule import Method, Minimiser
from ..problem.bounds import check_pair
from ..problem.losses import check_loss
from ..problem.problem import Restrictions
from ..problem.signature import are_plain_axes, check_in_dims

SquaresMethodName = Literal["lm", "gn", "dogleg"]
MinimiserName = Literal["auto", "newton", "trust-newton", "newton-cg", "bfgs", "lbfgs", "cg", "gd", "bb"]
RootMethodName = Literal["auto", "newton", "lm", "dogleg", "newton-krylov"]
EngineName = Literal["auto", "eager", "fused"]
BackwardName = Literal["implicit", "gauss_newton", "unroll"]

_MINIMISERS = (Newton, TrustNewton, NewtonCG, BFGS, LBFGS, NonlinearCG, GradientDescent, BarzilaiBorwein)
_METHODS: dict[Kind, dict[str, Any]] = {
    "least_squares": {"lm": LevenbergMarquardt, "gn": GaussNewton, "dogleg": Dogleg},
    "minimize": {method._name: method for method in _MINIMISERS},
    "root": {
        "newton": GaussNewton,
        "lm": LevenbergMarquardt,
        "dogleg": Dogleg,
        "newton-krylov": NewtonKrylov,
    },
}
_MOST_FOR_NEWTON = 100  # unknowns, under method="auto"


@functools.cache
def _name_of(kind: Kind, method: type) -> str:
    return next(name for name, known in _METHODS[kind].items() if issubclass(method, known))


# For an option that enters a launch plan's key through the `Problem`, or that no kernel sees.
_BY_PRESENCE = {"by_presence": True}


@dataclass(frozen=True)
class Options:
    kind: Kind
    in_dims: Any = field(metadata=_BY_PRESENCE)
    method: SquaresMethodName | MinimiserName | RootMethodName | Method
    line_search: LineSearchName | LineSearch | None
    max_iter: int | None
    ftol: float | None
    xtol: float | None
    gtol: float | None
    weights: Any = field(metadata=_BY_PRESENCE)
    mask: Any = field(metadata=_BY_PRESENCE)
    information: Any = field(metadata=_BY_PRESENCE)
    loss: Any = field(metadata=_BY_PRESENCE)
    bounds: tuple[Any, Any] | None = field(metadata=_BY_PRESENCE)
    equality: Callable[..., Any] | None
    manifold: Any = field(metadata=_BY_PRESENCE)
    jacobian: JacobianOption
    backward: BackwardName | Truncated
    engine: EngineName
    callback: Callback | None = field(metadata=_BY_PRESENCE)
    distributed: Any = None

    @classmethod
    def among(cls, kind: Kind, arguments: dict[str, Any]) -> Options:
        """From the `locals()` of a function that has its options as parameters."""
        in_dims, *others = map(arguments.get, _OPTIONS)
        plain = _PLAIN.issuperset(map(type, others)) and are_plain_axes(in_dims)
        return (_shared if plain else cls)(kind, in_dims, *others)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        check_in_dims(self.in_dims)
        self.chosen_method(unknowns=1)
        if self.max_iter is not None:
            check_number("max_iter", self.max_iter, "a whole number, 0 or more", lambda v: v >= 0 and v % 1 == 0)
        for name in ("ftol", "xtol", "gtol"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), "a number, 0 or more", lambda v: v >= 0)
        if not callable(self.jacobian):
            check_choice("jacobian", self.jacobian, ("auto", "reverse", "forward", "loop"), "a function")
        elif self.kind == "minimize" and self.equality is not None:
            raise ValueError("minimize cannot take both a function as jacobian and equality constraints.")
        if not isinstance(self.backward, Truncated):
            modes = ("implicit", "unroll") if self.kind == "minimize" else ("implicit", "gauss_newton", "unroll")
            check_choice("backward", self.backward, modes, "Truncated(steps)")
        check_loss(self.loss)
        check_manifold(self.manifold)
        if self.bounds is not None:
            check_pair(self.bounds)
        if self.equality is not None and not callable(self.equality):
            raise TypeError(f"equality must be a function of (x, *args); got {self.equality!r}.")
        check_choice("engine", self.engine, get_args(EngineName))
        listed(self.callback)
        if self.distributed and (self.equality is not None or self.backward not in ("implicit", "gauss_newton")):
            raise ValueError('distributed= takes no equality, and only backward="implicit" or "gauss_newton".')

    @functools.cached_property
    def restrictions(self) -> Restrictions:
        return Restrictions(self.bounds, self.equality, self.manifold)

    @functools.cached_property
    def key(self) -> Hashable | None:
        """For a launch plan: every field, by its value unless it says otherwise. None if a value has no hash."""
        values = ((getattr(self, own.name), own.metadata.get("by_presence")) for own in fields(self))
        key = tuple(value is not None if by_presence else value for value, by_presence in values)
        try:
            hash(key)
        except TypeError:
            return None
        return key

    def __getstate__(self) -> dict[str, Any]:
        """A layer pickles its options. What is derived from them stays out."""
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @property
    def automatic(self) -> bool:
        return self.kind != "least_squares" and isinstance(self.method, str) and self.method == "auto"

    def chosen_method(self, unknowns: int, hessian: bool = True) -> Method:
        """`hessian` says whether the function has second derivatives."""
        methods = _METHODS[self.kind]
        method = named("method", self._automatic(unknowns, hessian) if self.automatic else self.method, methods)
        if self.line_search is not None:
            search = named("line_search", self.line_search, LINE_SEARCHES)
            if not hasattr(method, "line_search"):
                searching = " or ".join(
                    f'method="{name}"' for name, other in methods.items() if hasattr(other(), "line_search")
                )
                raise ValueError(
                    f"line_search={self.line_search!r} was given, but {type(method).__name__} has no line "
                    f"search. Leave it out, or use {searching}."
                )
            method = replace(method, line_search=search)
        if not self._honours(method):
            able = ", ".join(repr(name) for name, other in methods.items() if self._honours(other()))
            missing = " and ".join(name for name in self._restricted() if name not in method._honours)
            raise ValueError(f"method={self.name_of(method)!r} cannot honour {missing}. Use one of {able}.")
        return method

    def limits(self, method: Method, dtype: torch.dtype, default_ftol: float | None = None) -> Limits:
        max_iter = method._default_iterations if self.max_iter is None else self.max_iter
        return limits_for(dtype, max_iter, default_ftol if self.ftol is None else self.ftol, self.xtol, self.gtol)

    def name_of(self, method: Method) -> str:
        return _name_of(self.kind, type(method))  # type: ignore[arg-type]

    def _restricted(self) -> list[str]:
        return [name for name, value in self.restrictions._asdict().items() if value is not None]

    def _honours(self, method: Method) -> bool:
        return not isinstance(method, Minimiser) or set(self._restricted()) <= set(method._honours)

    def _automatic(self, unknowns: int, hessian: bool) -> str:
        if self.kind == "root":
            dense = unknowns <= DENSE or self._restricted() or callable(self.jacobian) or not hessian
            return "newton" if dense else "newton-krylov"
        if not hessian or (unknowns > _MOST_FOR_NEWTON and self.equality is None):
            return "lbfgs"
        return "trust-newton" if self.line_search is None else "newton"


_shared = functools.lru_cache(maxsize=256, typed=True)(Options)
_PLAIN = frozenset({type(None), bool, int, float, str})
_OPTIONS = tuple(Options.__dataclass_fields__)[1:]
