"""Gradients through the iterations."""

import math

import pytest
import torch

from torchnls import SO3, Cauchy, Status, Truncated, least_squares, minimize

from ..support.helpers import (
    F64,
    check_gradients,
    close,
    decay,
    decays,
    gradient,
    needs_first_order_pdist,
    rosenbrock,
    tensor,
)

BATCH = {"in_dims": (0, None, 0)}


def test_a_few_iterations_are_differentiated_exactly(engine, method):
    p0, t, y = decays(3, noise=0.3, points=6)

    def fit(p0, t, y, w):
        options = {"weights": w, "loss": Cauchy(0.8), "max_iter": 3, "method": method, "engine": engine}
        solution = least_squares(decay, p0, t, y, backward="unroll", **options, **BATCH)
        assert solution.engine == engine
        return solution.x, solution.cost

    check_gradients(fit, p0 + 2 * torch.rand_like(p0), t, y, torch.rand(6, dtype=F64) + 0.5, second=method == "gn")


def test_through_rejected_steps_and_a_wide_jacobian(method):
    def fit(start, gain):
        options = {"max_iter": 5, "method": method, "backward": "unroll"}
        return (
            least_squares(lambda x: rosenbrock(x * gain), start, **options).x,
            least_squares(lambda x: (x[0] * x[1] * gain[0]).atan() - 0.1, 3 * start, **options).x,
        )

    check_gradients(fit, tensor(-1.2, 1), tensor(1.1, 0.9))


def test_on_a_manifold_and_in_the_loop():
    points = torch.randn(4, 3, dtype=F64)

    def fit(start, seen):
        options = {"manifold": SO3, "max_iter": 2, "backward": "unroll", "jacobian": "loop"}
        return least_squares(lambda q: SO3.act(q, points) - seen, start, **options).x

    check_gradients(fit, tensor(0.1, 0.2, 0, 2), points + torch.randn_like(points))


@pytest.mark.parametrize(("backward", "tolerance"), [("unroll", 1e-7), (Truncated(8), 1e-5), (Truncated(2), 0.05)])
@pytest.mark.slow
def test_at_convergence_they_approach_the_implicit_gradient(engine, dtype, backward, tolerance):
    p0, t, y = decays(6, dtype, noise=0.02)
    y[2, 0] = math.nan
    inputs = t.requires_grad_(), y.requires_grad_()
    solution = least_squares(decay, p0, t, y, backward=backward, engine=engine, **BATCH)
    expected = least_squares(decay, p0, t, y, engine=engine, **BATCH)
    assert torch.equal(solution.x, expected.x) and solution.status[2] == Status.NON_FINITE
    for found, wanted in zip(gradient(solution.x, *inputs), gradient(expected.x, *inputs), strict=True):
        close(found, wanted, tolerance if dtype == F64 else max(tolerance, 1e-2))


def test_truncation_to_as_many_steps_as_were_taken_is_unrolling():
    p0, t, y = decays(3)
    inputs = p0.requires_grad_(), y.requires_grad_()
    unrolled, truncated = (
        gradient(least_squares(decay, p0, t, y, max_iter=3, backward=backward, **BATCH).x, *inputs)
        for backward in ("unroll", Truncated(3))
    )
    torch.testing.assert_close(unrolled, truncated, rtol=0, atol=0)


def test_truncation_differentiates_the_last_steps_and_reaches_the_start(engine):
    start, p = tensor([30], [2.1], grad=True), tensor([4], [4], grad=True)

    def solve(start, **options):
        return least_squares(lambda x, p: x * x - p, start, p, in_dims=0, method="gn", engine=engine, **options).x

    x = solve(start[:1].expand(2, 1), max_iter=3).detach()
    x = x + start - start.detach()
    for _ in range(2):
        x = (x + p / x) / 2
    found = solve(start[:1].detach() + start - start.detach(), max_iter=5, backward=Truncated(2))
    torch.testing.assert_close(gradient(found, start, p), gradient(x, start, p))


def test_the_truncated_graph_does_not_grow_with_the_iterations():
    def nodes(start):
        solution = least_squares(lambda x, p: x.exp() - p, tensor(start), tensor(2, grad=True), backward=Truncated(2))
        seen, pending = set(), [solution.x.grad_fn]
        while pending:
            if (node := pending.pop()) is not None and node not in seen:
                seen.add(node)
                pending += [earlier for earlier, _ in node.next_functions]
        return len(seen), solution.iterations

    (near, few), (far, many) = nodes(1.5), nodes(30)
    assert many > 4 * few and far < 1.5 * near


def test_a_callback_stops_the_replay_too_and_is_called_once():
    p0, t, y = decays(2)
    seen = []
    stopped = least_squares(
        decay,
        p0.requires_grad_(),
        t,
        y,
        backward="unroll",
        callback=lambda it: seen.append(it) or it.iteration == 2,
        **BATCH,
    )
    capped = least_squares(decay, p0, t, y, backward="unroll", max_iter=2, **BATCH)
    assert len(seen) == 2
    close(gradient(stopped.x, p0)[0], gradient(capped.x, p0)[0], 1e-14)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@needs_first_order_pdist
def test_a_residual_without_second_derivatives_is_named():
    start = tensor([0, 0], [1, 2], grad=True)
    solution = least_squares(lambda x: torch.pdist(x) - 1, start, backward="unroll")
    with pytest.raises(RuntimeError, match="pdist"):
        solution.x.sum().backward()
    with pytest.raises(ValueError, match="steps must be a whole number"):
        Truncated(0)


@pytest.mark.parametrize("method", ["lm", "newton", "lbfgs"])
def test_forward_mode_through_one_problem_in_float32(method):
    def residual(x, y):
        return torch.stack([(0.5 * x[0] - y[0]) ** 2 + x[0], 0.3 * x[1] - y[1]])

    def cost(x, y):
        return 0.5 * (0.5 * x[0] - y[0]) ** 4 + residual(x, y).square().sum()

    def fit(y):
        solve, fn = (least_squares, residual) if method == "lm" else (minimize, cost)
        return solve(fn, torch.ones(2), y, method=method, backward="unroll", max_iter=3).x

    y = torch.tensor([0.2, 0.7])
    tangent = torch.func.jvp(fit, (y,), (y,))[1]
    assert tangent.dtype == torch.float32
    close(tangent, torch.autograd.functional.jacobian(fit, y) @ y, 1e-4)
