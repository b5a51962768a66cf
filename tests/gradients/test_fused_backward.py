"""The compiled backward against the eager one, and what it hands over to that."""

import functools
import gc
import sys
import tracemalloc
import weakref

import pytest
import torch

import torchnls
from torchnls import SE3, Huber, SoftL1, Sphere, least_squares, minimize

from ..support.helpers import F32, F64, close, decay, decays, gradients_on, only_the_kernel, tensor


def agree(solve, *inputs, tolerance=1e-8):
    with only_the_kernel():
        fused = gradients_on("fused", solve, inputs)
    for actual, expected in zip(fused, gradients_on("eager", solve, inputs), strict=True):
        assert (actual - expected).abs().max() <= tolerance * expected.abs().max(), (actual, expected)


@pytest.mark.parametrize("backward", ["implicit", "gauss_newton"])
def test_poses_with_every_kind_of_weighting(backward):
    points = torch.randn(5, 9, 3, dtype=F64)
    seen = points + 0.3 * torch.randn_like(points)
    mask = torch.rand(5, 9, 1) < 0.8

    def solve(engine, points, seen, root, scale, weights):
        return least_squares(
            lambda pose, points, seen: SE3.act(pose, points) - seen,
            tensor(0, 0, 0, 0, 0, 0, 1),
            *(torch.where(mask, value, torch.nan) for value in (points, seen)),
            in_dims=(None, 0, 0),
            manifold=SE3,
            mask=mask,
            weights=weights,
            information=root @ root.T,
            loss=Huber(scale, block=True),
            backward=backward,
            engine=engine,
        )

    root = torch.eye(3, dtype=F64) + 0.2 * torch.rand(3, 3)
    agree(solve, points, seen, root, tensor(0.5)[0], 0.5 + torch.rand(5, 9, 1, dtype=F64))


def test_a_network_whose_weights_all_problems_share():
    def solve(engine, y, t, first, second, third):
        def residual(x, y):
            hidden = torch.nn.functional.linear(t * x, first).tanh()
            return (hidden @ second).softmax(1) @ third[0] + third[1, 2] * x[0] - y, x

        return least_squares(residual, torch.zeros(5, dtype=F64), y, in_dims=(None, 0), engine=engine)

    shapes = (11, 13), (13, 5), (7, 5), (7, 6), (2, 6)
    agree(solve, *(torch.randn(shape, dtype=F64) for shape in shapes))


def test_a_table_that_each_problem_reads_at_its_own_places():
    index = torch.randint(-6, 6, (9, 5))

    def solve(engine, table, own):
        def residual(x, own, index):
            return x[0].exp() * table[index] - own[index % 3] + x[1], x

        return least_squares(residual, tensor(0, 0), own, index, in_dims=(None, 0, 0), engine=engine)

    agree(solve, torch.randn(6, dtype=F64), torch.randn(9, 3, dtype=F64))


def test_a_minimum_on_a_sphere_beside_bounded_unknowns():
    def solve(engine, matrix, goal, upper):
        def f(x, matrix, goal):
            return x[0] @ matrix @ x[0] + (x[1] - goal * x[0][0] ** 2).cosh().sum()

        start, bounds = (tensor(1, 0.1, 0.1), tensor(0, 0)), (None, (None, upper))
        options = {"manifold": (Sphere, None), "bounds": bounds, "in_dims": (None, 0, 0), "engine": engine}
        return minimize(f, start, matrix, goal, **options)

    matrix = torch.diag(tensor(0, 8, 9)) + 0.2 * torch.randn(6, 3, 3)
    agree(solve, matrix, torch.randn(6, 2, dtype=F64), tensor(0.1, 0.2))


def test_many_unknowns_get_their_hessian_column_by_column():
    def solve(engine, y, stiffness):
        return least_squares(lambda x, y: (x.sinh() - y, stiffness * x.diff()), y.detach(), y, in_dims=0, engine=engine)

    agree(solve, torch.randn(3, 26, dtype=F64), tensor(0.7))


def test_infinite_slopes_that_do_not_count():
    p0, t, y = decays(5, noise=0.02)

    def solve(engine, y, power):
        return least_squares(lambda p, y: p[0] * (-((p[1] * t) ** power)).exp() - y, p0, y, in_dims=0, engine=engine)

    agree(solve, y, tensor(0.8))


def test_the_curvature_of_a_root_survives_where_its_slope_is_zero():
    y = tensor(-1, 0, 1, grad=True)
    with only_the_kernel():
        least_squares(lambda x: x - y, tensor(0), loss=SoftL1(1.0)).x.backward()
    curvatures = (1 + y.detach() ** 2) ** -1.5
    close(y.grad, curvatures / curvatures.sum())


def test_float32_keeps_the_digits_that_the_normal_equations_lose():
    design = torch.linspace(0, 1, 40, dtype=F64)[:, None] ** torch.arange(5)
    y = torch.randn(3, 40, requires_grad=True)
    with only_the_kernel():
        least_squares(lambda x, y: design.to(F32) @ x - y, torch.ones(5), y, in_dims=(None, 0)).x[:, 4].sum().backward()
    expected = torch.linalg.pinv(design)[4]
    assert (y.grad - expected).abs().max() < 2e-4 * expected.abs().max()  # JᵀJ alone would give 1e-2


def test_a_problem_stopped_where_its_hessian_is_indefinite():
    def solve(engine, y):
        return least_squares(
            lambda x, y: x.sin() - y, tensor(0.1, 1.5), y, in_dims=(None, 0), max_iter=0, engine=engine
        )

    with pytest.warns(UserWarning, match="did not converge"):
        agree(solve, tensor([0.2, -0.5], [0.1, -0.4]))


def test_tensors_on_the_same_memory_keep_their_own_histories():
    w, y = tensor(2, 3, grad=True), tensor([1, 1], [2, 2])
    for other, expected in ((w, 2 * 3), (w.detach(), 3), (w, 2 * 3), (w.view(2), 2 * 3)):
        x = least_squares(lambda x, y, other=other: x - y * w - y * other, 0 * y, y, in_dims=0).x
        with only_the_kernel():
            close(torch.autograd.grad(x.sum(), w)[0], expected)


@pytest.mark.parametrize("hide", [torch.Tensor.detach, torch.no_grad()(torch.clone)], ids=["detach", "no_grad"])
def test_a_derivative_that_is_hidden_on_the_way_from_the_data(hide):
    w, y = tensor(2, grad=True), tensor([1], [3], grad=True)
    for _ in range(2):  # recorded, then confirmed
        solution = least_squares(lambda x, y: x - hide(w * y) - w - y, tensor(0), y, in_dims=(None, 0), engine="fused")
        for actual, expected in zip(torch.autograd.grad(solution.x.sum(), (w, y)), (2, 1), strict=True):
            close(actual, expected)


def test_the_backward_is_that_of_the_function_and_the_tensors_as_they_were():
    p, settings = tensor(4, grad=True), {"power": 2, "factor": 1.0}
    data = p * 1

    def residual(x, data):
        out = torch.zeros(1, dtype=F64)
        out[0] = settings["factor"] * x[0] ** settings["power"] - data[0]
        return out

    x = least_squares(residual, tensor(1), data, engine="fused").x
    settings.update(power=3, factor=5.0)
    with torch.no_grad():
        data.zero_()
    with only_the_kernel():
        close(torch.autograd.grad(x, p, retain_graph=True)[0], 1 / 4)
    (first,) = torch.autograd.grad(x, p, create_graph=True)
    close(torch.autograd.grad(first, p)[0], -1 / 32)


def test_a_batch_of_gradients():
    p0, t, y = decays(3)
    fit = lambda y, engine: least_squares(decay, p0, t, y, in_dims=(0, None, 0), engine=engine).x  # noqa: E731
    actual = torch.autograd.functional.jacobian(lambda y: fit(y, "fused"), y, vectorize=True)
    close(actual, torch.autograd.functional.jacobian(lambda y: fit(y, "eager"), y))


def test_gradients_do_not_depend_on_the_threads_nor_a_problems_own_on_its_neighbours(dtype):
    p0, t, y = decays(5003, dtype)

    def gradients(rows, threads):
        torch.set_num_threads(threads)
        inputs = [value.clone().requires_grad_() for value in (t, y[rows])]
        return torch.autograd.grad(least_squares(decay, p0[rows], *inputs, in_dims=(0, None, 0)).x.sum(), inputs)

    with only_the_kernel():
        shared, own = gradients(slice(None), 1)
        assert all(map(torch.equal, gradients(slice(None), 3), (shared, own)))
        for rows in (torch.randperm(len(y)), slice(7, 8)):
            assert torch.equal(gradients(rows, 2)[1], own[rows])


def test_training_steps_leave_nothing_behind():
    p0, t, y = decays(8)
    layer = torchnls.LeastSquaresLayer(decay, in_dims=(0, None, 0), weights=torch.nn.Parameter(torch.ones_like(t)))

    def step():
        data = y * 1
        layer(p0, t, data).x.sum().backward()
        return weakref.ref(data)

    def traced_after(steps):
        assert all(step()() is None for _ in range(steps))  # a cycle would keep the batch until the collector comes by
        gc.collect()
        sys._clear_type_cache()  # it fills up with names, to a fixed size
        return tracemalloc.get_traced_memory()[0]

    step()
    tracemalloc.start()
    try:
        before = traced_after(20)
        assert traced_after(200) - before < 5_000  # bytes; one step allocates more
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("limit", [9.0, 0.4])
def test_a_redundant_arm_gets_the_shortest_gradient(limit):
    links, goals = tensor(1, 0.8, 30, 0.5), tensor(25, 18) + 0.2 * torch.randn(6, 2, dtype=F64)

    def hand(angles, links):
        return torch.stack([links @ angles.cumsum(0).cos(), links @ angles.cumsum(0).sin()])

    def solve(engine, goals, links, start):
        options = {"in_dims": (0, 0), "bounds": (None, tensor(9, 9, 9, limit)), "engine": engine}
        return least_squares(lambda angles, goal: hand(angles, links) - goal, start, goals, **options)

    # Where on the set of solutions a solve ends depends on its path.
    start = solve("fused", goals, links, tensor(-0.9, 0.7, 0.8, 0.4).expand(6, 4)).raise_for_status().x
    agree(functools.partial(solve, start=start), goals, links)


def test_equal_bounds_pass_the_gradient_to_the_one_that_is_pressed():
    def solve(engine, lower, upper):
        return least_squares(lambda x: x - tensor(3, -3), tensor(0, 0), bounds=(lower, upper), engine=engine)

    agree(solve, tensor(1, 1), tensor(1, 1))


def test_a_term_with_a_history_that_is_added_to_in_place():
    p0, t, y = decays(3)

    def solve(engine, w):
        def residual(p, y):
            r = w.exp() * t
            r[2:] += p[0] * t[2:] + p[1]
            return r - y

        return least_squares(
            residual, p0, y, in_dims=0, engine=engine, jacobian="auto" if engine == "fused" else "loop"
        )

    agree(solve, torch.randn(12, dtype=F64))


def test_the_padding_of_an_embedding_gets_no_gradient():
    table, index = torch.nn.Embedding(3, 1, padding_idx=0), torch.tensor([[0, 1], [0, 2]])
    least_squares(lambda x, i: x - table(i)[:, 0], [0.0], index, in_dims=(None, 0), engine="fused").x.sum().backward()
    close(table.weight.grad[:, 0], [0, 0.5, 0.5], 1e-6)


class Reversed(torch.autograd.Function):
    forward = staticmethod(lambda ctx, value: value.view_as(value))
    backward = staticmethod(lambda ctx, gradient: -gradient)


def test_a_custom_backward_on_a_view_that_the_data_shapes():
    w, y = tensor(1, 1, grad=True), tensor([1, 0])
    for _ in range(2):
        x = least_squares(lambda x, y: x - y - Reversed.apply(w.expand_as(y)), tensor(0), y, in_dims=(None, 0)).x
        close(torch.autograd.grad(x.sum(), w)[0], -0.5)


def test_hooks_may_repack_what_is_saved():
    p0, t, y = decays(3)

    def solve(engine, y):
        with torch.autograd.graph.saved_tensors_hooks(lambda v: v.detach().t().contiguous().t(), lambda v: v):
            return least_squares(decay, p0, t, y, in_dims=(0, None, 0), engine=engine)

    with only_the_kernel():
        found = gradients_on("fused", solve, [y])[0]
    close(
        found,
        gradients_on(
            "eager", lambda engine, y: least_squares(decay, p0, t, y, in_dims=(0, None, 0), engine=engine), [y]
        )[0],
    )


def test_a_large_table_of_which_few_entries_are_read_is_neither_copied_nor_summed_in_each_lane():
    table, places = torch.randn(2**22 + 1, dtype=F64, requires_grad=True), torch.tensor([[3, 2**22], [3, 7]])

    def mean():
        return least_squares(lambda x, at: x - table[at], tensor(0), places, in_dims=(None, 0), engine="fused").x.sum()

    (gradient,) = torch.autograd.grad(mean(), table)
    close(gradient[[3, 7, 2**22]], tensor(1, 0.5, 0.5))
    assert gradient.count_nonzero() == 3
    total = mean()
    with torch.no_grad():
        table += 1
    with pytest.raises(RuntimeError, match="modified"):
        total.backward()


def test_an_infinite_derivative_by_one_problems_data_spares_the_others():
    y, gain = tensor(4, 0, 9)[:, None].requires_grad_(), tensor(2).requires_grad_()
    x = least_squares(lambda x, y: x - gain * y.sqrt(), tensor(1), y, in_dims=(None, 0), engine="fused").x
    to_y, to_gain = torch.autograd.grad(x.sum(), (y, gain))
    close(to_y[:, 0], tensor(1 / 2, torch.inf, 1 / 3))
    close(to_gain, tensor(5))
