"""Solving graphs, against the dense solver and closed forms."""

import math

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchnls import SE2, SE3, SO2, Graph, Huber, Sphere, Status
from torchnls.graph import structure

from ..support.graphs import between, bundle, dense, dense_bundle, pose_graph, ring
from ..support.helpers import F32, F64, close, tensor

SOLVERS = ["qdldl", "cholmod", "schur", "cg", "schur-cg"]


@pytest.mark.parametrize("group", [SE2, SE3])
def test_a_pose_graph_equals_the_dense_solve(group, engine):
    start, *edges = ring(group)
    size = 6 if group is SE3 else 3
    root = torch.randn(len(edges[0]), size, size, dtype=F64)
    options = {"information": root @ root.mT + torch.eye(size), "loss": Huber(0.3, block=True)}
    solution = pose_graph(start, *edges, group, **options).solve(engine=engine)
    expected = dense(start, *edges, group, **options)
    assert solution.success and solution.engine == engine
    close(solution.x["poses"][1:], expected.x, 1e-8)
    close(solution.x["poses"][0], start[0], 1e-15)
    close(solution.cost, expected.cost, 1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_linear_solver_with_every_method(solver, method):
    graph, pixels = bundle()
    solution, expected = graph.solve(method=method, linear_solver=solver), dense_bundle(pixels)
    assert solution.success and solution.method == method
    for name in ("points", "cameras"):
        close(solution.x[name], expected.x[name], 1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_step_solves_a_random_linear_graph(solver, engine):
    """With three kinds of variable, repeated edges, a variable that meets itself, and stacks."""
    graph, sizes, count = Graph(), (1, 2, 3), 9
    arrays = [graph.variables(str(k), torch.randn(count, size, dtype=F64), fixed=[k]) for k, size in enumerate(sizes)]
    i, j, stack = torch.randint(count, (14,)), torch.randint(count, (14,)), torch.randint(count, (14, 2))
    j[0], maps = i[0], torch.randn(14, 2, 9, dtype=F64)

    def mixed(a, b, c, d, matrix):
        return matrix @ torch.cat([a.flatten(), b, c, d]) - 1

    graph.factors(mixed, arrays[0][stack], arrays[1][i], arrays[1][j], arrays[2][3], maps)
    for array in arrays:
        graph.factors(lambda v: 0.3 * v, array)

    def residual(flat):
        a, b, c = (part.view(count, -1) for part in flat.split([count * size for size in sizes]))
        return torch.cat(
            [torch.vmap(mixed, (0, 0, 0, None, 0))(a[stack], b[i], b[j], c[3], maps).flatten(), 0.3 * flat]
        )

    x = torch.cat([array.x0.flatten() for array in arrays])
    free = torch.cat([(~array.fixed).repeat_interleave(size) for array, size in zip(arrays, sizes, strict=True)])
    x[free] -= torch.linalg.lstsq(torch.func.jacrev(residual)(x)[:, free], residual(x)[:, None]).solution[:, 0]
    solution = graph.solve(method="gn", max_iter=1, linear_solver=solver, engine=engine)
    close(torch.cat([value.flatten() for value in solution.x.values()]), x, 1e-5 if "cg" in solver else 1e-10)


def test_the_points_of_a_bundle_are_eliminated_and_a_structure_is_analysed_once():
    structure._structures.clear()
    bundle(points=30)[0].solve()
    (first,) = structure._structures.values()
    assert first.solver_name == "schur" and first.solver._n == 9
    bundle(torch.randn(90, 2, dtype=F64), points=30)[0].solve()
    assert list(structure._structures.values()) == [first]


@pytest.mark.parametrize("solver", ["cholesky", "schur", "cg"])
def test_a_batch_of_graphs_equals_each_alone(solver, engine):
    start, i, j, measured = ring()
    measured = measured + 0.1 * torch.randn(4, *measured.shape, dtype=F64)
    measured[2, 3, 0], weights = math.nan, torch.rand(4, len(i), 1, dtype=F64) + 0.5
    solution = pose_graph(start[None], i, j, measured, batch_size=4, weights=weights).solve(
        engine=engine, linear_solver=solver
    )
    assert solution.status.tolist() == [0, 0, Status.NON_FINITE, 0]
    for k in (0, 3):
        alone = pose_graph(start, i, j, measured[k], weights=weights[k]).solve(engine=engine, linear_solver=solver)
        close(solution.x["poses"][k], alone.x["poses"], 1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_a_free_gauge_and_loose_parts_are_solved(solver, method):
    start, i, j, measured = ring()
    both = torch.cat([start, start, start[:1]]), torch.cat([i, i + 6]), torch.cat([j, j + 6]), measured.repeat(2, 1)
    solution = pose_graph(*both, fixed=()).solve(method=method, linear_solver=solver)
    assert solution.success
    close(solution.cost, 2 * dense(start, i, j, measured).cost)
    assert torch.equal(solution.x["poses"][12], start[0])
    assert (solution.x["poses"] - both[0]).abs().max() < 2


def test_masks_hide_nan(engine):
    start, i, j, measured = ring()
    mask = torch.arange(len(i)) != 7
    spoiled = torch.where(mask[:, None], measured, math.nan)
    solution = pose_graph(start, i, j, spoiled, mask=mask[:, None]).solve(engine=engine)
    close(solution.x["poses"][1:], dense(start, i[mask], j[mask], measured[mask]).x, 1e-8)


def test_scalars_spheres_and_a_manifold_of_ones_own(engine):
    graph, targets = Graph(), tensor([3, 0, 4], [0, 2, 0])
    angles = graph.variables("angles", tensor(3.0, 0.5), manifold=SO2)
    axes = graph.variables("axes", torch.ones(2, 3, dtype=F64), manifold=Sphere)
    sizes = graph.variables("sizes", [1, 1], manifold=lambda x, delta: x * delta.exp())
    graph.factors(lambda angle, goal: SO2.log(angle - goal), angles, [-3.0, 1.0])
    graph.factors(lambda axis, size, goal: size * axis - goal, axes, sizes, targets)
    graph.factors(lambda both, pair: (both[0] - 2.5 * both[1], pair[1] - 1), sizes[[[0, 1]]], angles[[[0, 1]]])
    solution = graph.solve(engine=engine).raise_for_status()
    close(solution.x["angles"], [-3, 1])
    close(solution.x["sizes"], [5, 2])
    close(solution.x["axes"], [[0.6, 0, 0.8], [0, 1, 0]])


def test_shared_arguments_pytrees_numpy_and_a_single_factor():
    graph = Graph()
    x = graph.variables("x", np.zeros((3, 2)), fixed=np.array([False, False, True]))
    graph.factors(
        lambda d, m, gain: gain * (m @ d["x"] - d["y"]),
        {"x": x[[0, -2]], "y": np.ones((2, 2))},
        np.diag([2.0, 4.0]),
        3,
        in_dims=(0, None, 0),
    )
    graph.factors(lambda v, goal: v - goal, x[2], tensor(3, 4))
    solution = graph.solve()
    close(solution.x["x"], [[0.5, 0.25], [0.5, 0.25], [0, 0]])
    close(solution.cost, 12.5)


@pytest.mark.parametrize("captured", [None, F32])
def test_float32_comes_back_as_float32(captured, engine):
    start, i, j, measured = ring()
    graph, mixing = Graph(), torch.eye(3)
    poses = graph.variables("poses", start.float(), manifold=SE2, fixed=[0])
    residual = (lambda *row: mixing @ between(SE2)(*row).to(captured)) if captured else between(SE2)
    graph.factors(residual, poses[i], poses[j], measured.float())
    solution = graph.solve(engine=engine).raise_for_status()
    assert solution.x["poses"].dtype == solution.cost.dtype == F32 and solution.iterations < 20
    close(solution.x["poses"][1:], dense(start, i, j, measured).x, 1e-3 if captured else 1e-6)


def test_what_does_not_compile_runs_eagerly_and_says_why():
    graph = Graph()
    x = graph.variables("x", tensor(1, -1))

    def branching(v):
        return v - 2 if v > 0 else v + 3

    graph.factors(branching, x)
    with pytest.warns(UserWarning, match="one by one"):
        solution = graph.solve()
    close(solution.x["x"], [2, -3])
    assert solution.engine == "eager" and "in branching" in solution.engine_reason
    with pytest.raises(ValueError, match="cannot serve this graph: in branching"):
        graph.solve(engine="fused")


def test_statuses_callbacks_and_other_starts():
    graph, costs = pose_graph(*ring()), []
    first, best = graph.solve(max_iter=0), graph.solve(callback=lambda iterate: costs.append(iterate.cost))
    assert first.status == Status.MAX_ITER and first.cost > costs[0] >= costs[-1] == best.cost
    assert len(costs) == best.iterations and "CONVERGED" in repr(best)
    assert graph.solve(callback=lambda iterate: iterate.x["poses"].shape == (6, 3)).status == Status.STOPPED
    close(graph.solve(x0=best, max_iter=0).cost, best.cost)
    close(pose_graph(*ring(noise=0), fixed=range(6)).solve().iterations, 0)


def test_a_plateau_is_no_success():
    graph, t = Graph(), torch.arange(11, dtype=F64)
    centre = graph.variables("centre", tensor(500))
    graph.factors(lambda c, t: (-((t - c) ** 2) / 2).exp() - (-((t - 5) ** 2) / 2).exp(), centre[[0] * 11], t)
    assert graph.solve().status == Status.STALLED


def test_a_changed_global_or_start_is_seen():
    graph, goal, start = Graph(), tensor(1), tensor(0, 5)
    x = graph.variables("x", start, fixed=[1])
    graph.factors(lambda a, b: a + b - goal, x[0], x[1])
    close(graph.solve().x["x"], [-4, 5])
    goal, start[1] = tensor(3), 1
    close(graph.solve().x["x"], [2, 1])


class Largest(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        self.elements = max(self.elements, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


def test_nothing_grows_as_the_square_forward_or_backward():
    count, graph = 20_000, Graph()
    steps = torch.randn(count - 1, dtype=F64, requires_grad=True)
    x = graph.variables("x", torch.zeros(count, dtype=F64), fixed=[0])
    graph.factors(lambda a, b, step: b - a - step, x[:-1], x[1:], steps)
    with Largest() as largest:
        solution = graph.solve().raise_for_status()
        solution.x["x"][-1].backward()
    close(solution.x["x"][1:], steps.cumsum(0), 1e-7)
    close(steps.grad, 1, 1e-6)
    assert count <= largest.elements < 20 * count


def test_the_answer_does_not_depend_on_the_threads():
    start, i, j, measured = ring(count=40)
    graph = pose_graph(start[None], i, j, measured + 0.01 * torch.randn(30, 1, 3, dtype=F64), batch_size=30)
    alone = graph.solve().x["poses"]
    torch.set_num_threads(2)
    assert torch.equal(graph.solve().x["poses"], alone)


def add(*args, **options):
    return lambda graph, x: graph.factors(
        lambda *row: row[0], *(arg(x) if callable(arg) else arg for arg in args), **options
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda graph, x: x[[0, 7]], "x has 4 variables, so the index 7"),
        (lambda graph, x: x[0, 1], "takes an integer"),
        (lambda graph, x: x[tensor(0.5)], "got torch.float64"),
        (lambda graph, x: graph.variables("x", tensor(1)), "already has"),
        (lambda graph, x: graph.variables("q", torch.zeros(2, 7), manifold=SE3), r"q\[0\] has a zero quaternion"),
        (lambda graph, x: graph.variables("q", torch.zeros(2, 6), manifold=SE3), "on the last axis"),
        (lambda graph, x: graph.variables("q", torch.zeros(2), fixed=[2]), "index 2 is outside"),
        (add(lambda x: x[:2], lambda x: x[:3]), r"args\[0\] selects 2, args\[1\] selects 3"),
        (add(lambda x: x[:2], torch.ones(3, 3)), r"args\[1\] \(3, 3\) must start with \(2,\)"),
        (add(torch.ones(3)), "only data"),
        (add(lambda x: x, in_dims=(0, 0)), "in_dims must have"),
        (add(lambda x: Graph().variables("x", tensor(1))), "another graph"),
        (lambda graph, x: graph.solve(), "no factors"),
        (lambda graph, x: graph.solve(linear_solver="lu"), "linear_solver"),
        (lambda graph, x: graph.solve(backward="unroll"), "gauss_newton"),
    ],
)
def test_bad_input_raises_and_changes_nothing(call, message):
    graph = Graph()
    x = graph.variables("x", torch.zeros(4, 2))
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        call(graph, x)
    assert repr(graph) == "Graph(4 x, 0 factors)"


@pytest.mark.parametrize(
    ("options", "solve", "message"),
    [
        ({"weights": torch.ones(5)}, {}, r"weights has shape \(5,\)"),
        (
            {"information": torch.diag_embed(tensor(*[[1, 1, 1 - 2 * (k == 4)] for k in range(10)]))},
            {},
            r"information\[4\] is indefinite",
        ),
        ({}, {"x0": {"pose": 0}}, "keys among"),
        ({}, {"x0": {"poses": torch.zeros(5, 3)}}, r"shape \(5, 3\), not \(6, 3\)"),
        ({"in_dims": (0, 0, None), "weights": torch.ones(10, 3)[:, None, :2]}, {}, "does not broadcast"),
    ],
)
def test_bad_options_raise_when_solving(options, solve, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        pose_graph(*ring(), **options).solve(**solve)


def test_a_failing_function_is_named():
    graph = Graph()
    graph.factors(torch.dot, graph.variables("x", torch.zeros(4, 2)), torch.ones(4, 3))
    with pytest.raises(ValueError, match=r"function dot raised RuntimeError(.|\n)*one row"):
        graph.solve()


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setattr("torchnls.graph.graph.has_cholmod", lambda: False)
    with pytest.raises(ImportError, match=r"torchnls\[cholmod\]"):
        pose_graph(*ring()).solve(linear_solver="cholmod")


def test_a_factor_too_stiff_for_the_normal_equations_is_no_success():
    graph = Graph()
    x = graph.variables("x", tensor(0, 0))
    graph.factors(torch.sub, x[0], x[1], weights=1e18)
    graph.factors(torch.sub, x, tensor(1, 3))
    assert not graph.solve(max_iter=100).success


def test_a_start_is_followed_after_appending():
    graph, anchor = Graph(), tensor(1)
    x = graph.variables("x", anchor, fixed=True)
    graph.factors(torch.sub, x[0], x.append([0.0]))
    anchor += 1
    close(graph.solve().x["x"], 2)
