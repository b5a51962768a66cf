"""The derivatives of a graph's solution, its covariances, and marginalisation."""

import math

import pytest
import torch

import torchnls
from torchnls import SE2, SE3, Cauchy, Graph, Sphere

from ..support.graphs import between, bundle, dense, dense_bundle, pose_graph, ring
from ..support.helpers import F64, check_gradients, close, converged, gradient, tensor


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_gradients_reach_measurements_information_scales_and_fixed_starts(solver):
    start, i, j, measured = ring(count=4, noise=0.3)

    def solve(start, measured, root, scale, gain):
        graph = pose_graph(start, i, j, measured, information=root @ root.mT, loss=Cauchy(scale))
        graph.factors(lambda pose: gain * pose[:2], graph["poses"][2])
        return converged(graph.solve(linear_solver=solver))

    root = torch.eye(3) + 0.2 * torch.randn(len(i), 3, 3, dtype=F64)
    check_gradients(solve, start, measured, root, tensor(1.5), tensor(0.4), second=solver != "cg")


def test_gradients_on_se3_equal_the_dense_ones():
    start, i, j, measured = ring(SE3, count=4, noise=0.3)
    measured.requires_grad_()
    for backward in ("implicit", "gauss_newton"):
        x = pose_graph(start, i, j, measured, SE3).solve(backward=backward).x["poses"][1:]
        expected = dense(start, i, j, measured, SE3, backward=backward).x
        close(*(gradient(value.sin(), measured)[0] for value in (x, expected)), 1e-7)


def test_gradients_through_the_schur_complement_and_under_torch_func():
    pixels = bundle()[1].requires_grad_()
    (expected,) = gradient(dense_bundle(pixels).x["points"].square(), pixels)
    close(
        torch.func.grad(lambda p: bundle(p)[0].solve(linear_solver="schur").x["points"].square().sum())(pixels),
        expected,
        1e-7,
    )


def test_the_full_hessian_counts():
    graph, p = Graph(), tensor(3, grad=True)
    graph.factors(lambda x, p: (x - p, x * x), graph.variables("x", tensor(0.5)), p)
    close(gradient(graph.solve().x["x"], p)[0], 1 / 7)
    close(gradient(graph.solve(backward="gauss_newton").x["x"], p)[0], 1 / 5)


@pytest.mark.parametrize("solver", ["qdldl", "cholmod"])
def test_a_free_gauge_gives_the_minimum_norm_gradient(solver):
    start, i, j, measured = ring(noise=0.3)
    measured.requires_grad_()
    x = pose_graph(start, i, j, measured, fixed=()).solve(linear_solver=solver).x["poses"]
    expected = torchnls.least_squares(
        lambda p: between(SE2)(p[i], p[j], measured), x.detach(), manifold=SE2, engine="eager"
    ).x
    close(*(gradient(value.sin(), measured)[0] for value in (x, expected)), 1e-6)


def test_very_many_free_directions_warn():
    graph, sums = Graph(), torch.ones(200, dtype=F64, requires_grad=True)
    graph.factors(lambda x, total: x.sum() - total, graph.variables("x", torch.rand(200, 2, dtype=F64)), sums)
    with pytest.warns(UserWarning, match="directions free"):
        close(gradient(graph.solve().x["x"], sums)[0], 1, 1e-6)


def test_nan_behind_a_mask_and_in_a_neighbour_gets_no_gradient():
    start, i, j, measured = ring()
    mask, scale = torch.arange(len(i)) != 7, tensor(1.5, grad=True)
    spoiled = torch.stack([torch.where(mask[:, None], measured, math.nan), measured * math.nan]).requires_grad_()
    batch = pose_graph(start[None], i, j, spoiled, batch_size=2, mask=mask[:, None], loss=Cauchy(scale)).solve()
    found = gradient(batch.x["poses"][0, 1:].sin(), spoiled, scale)
    kept = measured[mask].requires_grad_()
    expected = gradient(dense(start, i[mask], j[mask], kept, loss=Cauchy(scale)).x.sin(), kept, scale)
    close(found[0][0, mask], expected[0], 1e-7)
    close(found[1], expected[1], 1e-7)
    assert not found[0][1].any() and not found[0][0, 7].any()


def test_a_module_is_trained_and_an_unconverged_solve_warns():
    net, graph = torch.nn.Linear(2, 2).double(), Graph()
    inputs = torch.randn(5, 2, dtype=F64)
    graph.factors(lambda x, u: x.sinh() - net(u), graph.variables("x", torch.zeros(5, 2, dtype=F64)), inputs)
    close(*(gradient(x, net.weight)[0] for x in (graph.solve().x["x"], net(inputs).asinh())))
    with pytest.warns(UserWarning, match="did not converge"):
        graph.solve(max_iter=1).x["x"].sum().backward()
    with torch.inference_mode():
        close(graph.solve().x["x"], net(inputs).asinh())


def test_a_function_without_second_derivatives_names_the_remedy():
    class Twice(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: ctx.save_for_backward(x) or x * x)
        backward = staticmethod(
            torch.autograd.function.once_differentiable(lambda ctx, g: 2 * ctx.saved_tensors[0] * g)
        )

    graph, p = Graph(), tensor(3, grad=True)
    graph.factors(lambda x, p: (x - p, Twice.apply(x)), graph.variables("x", tensor(0.5)), p)
    with pytest.raises(RuntimeError, match="gauss_newton"):
        gradient(graph.solve().x["x"], p)
    close(gradient(graph.solve(backward="gauss_newton").x["x"], p)[0], 1 / 5)


def test_marginal_covariances_equal_the_dense_ones_with_their_gradients():
    start, i, j, measured = ring(SE3, count=4)
    weights = (torch.rand(len(i), 1, dtype=F64) + 0.5).requires_grad_()
    graph = pose_graph(start, i, j, measured, SE3, weights=weights, loss=Cauchy(0.5))
    solution, poses = graph.solve(), graph["poses"]
    reference = dense(start, i, j, measured, SE3, weights=weights, loss=Cauchy(0.5))
    expected, each = reference.covariance(), solution.covariance(of=poses[[3, 0, 1]])
    close(each, torch.stack([expected[12:, 12:], torch.zeros(6, 6), expected[:6, :6]]), 1e-7)
    close(solution.covariance(of=(poses[2], poses[3])), expected[6:, 6:], 1e-7)
    close(solution.covariance(scaled=True)[6:, 6:], reference.covariance(scaled=True), 1e-7)
    close(*(gradient(block.sin(), weights)[0] for block in (each[0], expected[12:, 12:])), 1e-6)


def test_what_the_graph_cannot_determine_has_infinite_variance():
    graph = Graph()
    x = graph.variables("x", torch.ones(5, 1, dtype=F64))
    graph.factors(lambda a: 2 * a - 1, x[0])
    graph.factors(lambda a, b: b - a - 1, x[[0, 2]], x[[1, 3]])
    close(graph.solve().covariance(of=x)[:, 0, 0], [0.25, 1.25, math.inf, math.inf, math.inf])


@pytest.mark.parametrize("batch_size", [None, 2])
def test_a_sliding_window_equals_the_full_solve_on_a_linear_problem(batch_size):
    count, lead = 9, (batch_size,) if batch_size else ()
    steps, jumps, sightings = torch.randn(3, *lead, count, 2, dtype=F64)

    def run(window):
        graph = Graph(batch_size)
        x = graph.variables("x", torch.zeros(*lead, 1, 2, dtype=F64))
        bias = graph.variables("bias", torch.zeros(*lead, 1, 1, dtype=F64))
        for k in range(1, count):
            new = x.append(torch.ones(*lead, 1, 2))
            graph.factors(lambda a, b, c, step: b - a - step + c, x[k - 1], new, bias[0], steps[..., k : k + 1, :])
            if k > 1:
                graph.factors(lambda a, b, jump: b - a.flip(0) * 0.5 - jump, x[k - 2], x[k], jumps[..., k, :])
            if k == 5:
                graph.factors(lambda a, seen: a - seen, x[k], sightings[..., k, :], weights=4.0)
            if window and k >= window:
                graph.marginalize(x[k - window], at=graph.solve() if k % 2 else None)
        solution = graph.solve().raise_for_status()
        return solution.x["x"][..., -3:, :], solution.x["bias"], solution.cost, solution.covariance(of=(x[-3:], bias))

    for found, expected in zip(run(3), run(None), strict=True):
        close(found, expected, 1e-8)


@pytest.mark.parametrize("fixed", [(0,), ()])
def test_marginalising_at_the_solution_keeps_it(fixed):
    graph = pose_graph(*ring(SE3), SE3, fixed)
    poses, before = graph["poses"], graph.solve()
    graph.marginalize(poses[:2], at=before)
    moved = torch.cat([before.x["poses"][:2], SE3.retract(before.x["poses"][2:], 0.01 * torch.randn(4, 6, dtype=F64))])
    after = graph.solve(x0={"poses": moved}).raise_for_status()
    close(after.cost, before.cost, 1e-8)
    assert after.engine == "fused"
    if fixed:
        close(after.x["poses"], before.x["poses"], 1e-7)
        close(after.covariance(of=poses[2:]), before.covariance(of=poses[2:]), 1e-6)
    with pytest.raises(ValueError, match=r"poses\[1\] has been marginalised"):
        graph.factors(lambda pose: pose, poses[1])


def test_marginalising_next_to_a_sphere_and_a_whole_part():
    graph, goals = Graph(), torch.randn(2, 3, dtype=F64).requires_grad_()
    axis, x = (
        graph.variables("axis", tensor([0, 0, 1]), manifold=Sphere),
        graph.variables("x", torch.zeros(3, 3, dtype=F64)),
    )
    graph.factors(lambda a, v, goal: (v - a, v - goal), axis[0], x[:2], goals)
    graph.factors(lambda v: (v - 1, v + 1), x[2])
    before = graph.solve()
    with pytest.warns(UserWarning, match="no gradient"):
        graph.marginalize(x[0], at=before)
    graph.marginalize(x[2])
    after = graph.solve(x0={"axis": before.x["axis"].detach() + 0.05})
    close(after.x["axis"], before.x["axis"], 1e-7)
    close(after.cost, before.cost)


def test_marginalising_a_soft_prior_keeps_stiff_edges_right():
    graph = pose_graph(*ring(), fixed=(), information=1e4 * torch.eye(3))
    graph.factors(SE2.log, graph["poses"][0])
    before = graph.solve()
    graph.marginalize(graph["poses"][0], at=before)
    after = graph.solve(x0={"poses": before.x["poses"] + 1e-3}).raise_for_status()
    close(after.x["poses"][1:], before.x["poses"][1:], 1e-6)


def test_a_chain_too_long_for_the_normal_equations_warns():
    start = torch.nn.functional.pad(torch.arange(7000, dtype=F64)[:, None], (0, 2))
    measured = start.diff(dim=0).requires_grad_()
    x = pose_graph(start, slice(-1), slice(1, None), measured).solve().x["poses"]
    with pytest.warns(UserWarning, match="ill-conditioned"):
        x[-1, 1].backward()
