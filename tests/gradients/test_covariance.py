"""`Solution.covariance`, against closed forms, simulation and NIST."""

import math
import pickle

import pytest
import torch
from torch.utils import _pytree as pytree

from benchmarks import nist_problems
from torchnls import Tukey, least_squares

from ..support.helpers import F64, check_gradients, close, decay, decays, tensor


def linear_fit(a, b, **options):
    return least_squares(lambda x: a @ x - b, a.new_zeros(a.shape[1]), **options)


def test_column_scales_far_apart(engine, dtype):
    a, b, w = torch.randn(9, 2, dtype=F64), torch.randn(9, dtype=F64), torch.rand(9, dtype=F64)
    units, inverse = tensor(1e9, 1e-9), torch.linalg.inv(a.T * w @ a)
    solution = linear_fit((a * units).to(dtype), b.to(dtype), weights=w, engine=engine)
    tolerance = 100 * torch.finfo(dtype).eps
    close(solution.covariance() * units * units[:, None], inverse, tolerance)
    close(solution.covariance(scaled=True) * units * units[:, None], inverse * 2 * solution.cost / 7, tolerance)


def test_unidentifiable_unknowns_get_inf(engine, dtype):
    a, b = torch.randn(9, 3, dtype=dtype), torch.randn(9, dtype=dtype)
    solution = linear_fit(torch.cat([a, 1e6 * a[:, 2:], 0 * a[:, :1]], 1), b, engine=engine)
    found = solution.covariance(scaled=True)
    assert (found[2:] == math.inf).all() and (found[:, 2:] == math.inf).all()
    close(found[:2, :2], torch.linalg.inv(a.T @ a)[:2, :2] * 2 * solution.cost / 6, 1e-4)


def test_without_degrees_of_freedom_there_is_no_scale():
    solution = linear_fit(torch.eye(2), torch.ones(2))
    assert solution.covariance(scaled=True).isinf().all() and torch.equal(solution.covariance(), torch.eye(2))


def test_an_ill_conditioned_fit_keeps_its_digits():
    a = torch.linspace(0, 1, 40, dtype=F64)[:, None] ** torch.arange(12)
    root = torch.linalg.pinv(a, rtol=1e-15)
    close(linear_fit(a, a.sum(1)).covariance() / (root @ root.T), 1, 1e-6)


def test_it_is_the_spread_of_a_simulated_fit(engine):
    t = torch.linspace(0, 3, 20, dtype=F64)
    sigma = 0.01 + 0.01 * t
    y = 2 * torch.exp(-t) + sigma * torch.randn(8000, 20, dtype=F64)
    solution = least_squares(decay, tensor(1, 1), t, y, in_dims=(None, None, 0), weights=sigma**-2, engine=engine)
    for scaled in (False, True):
        close(solution.covariance(scaled).mean(0) / solution.x.T.cov(), 1, 0.04)


def test_an_outlier_that_the_loss_ignores_adds_no_information():
    solution = least_squares(torch.sub, tensor(0.1), tensor(0, 0, 0, 0, 100), loss=Tukey(1))
    close(solution.covariance(), 1 / 4)


def test_it_is_differentiable(engine):
    p0, t, y = decays(2, points=6)

    def spread(t, y, w):
        return least_squares(decay, p0, t, y, in_dims=(0, None, 0), weights=w, engine=engine).covariance(scaled=True)

    check_gradients(spread, t, y, torch.rand(6, dtype=F64) + 0.1)


def test_failed_problems_and_empty_batches():
    p0, t, y = decays(3)
    y[1, 0] = math.nan
    found = least_squares(decay, p0, t, y, in_dims=(0, None, 0)).covariance()
    assert found[1].isnan().all() and found[::2].isfinite().all()
    assert least_squares(decay, p0[:0], t, y[:0], in_dims=(0, None, 0)).covariance().shape == (0, 2, 2)


def test_it_is_never_that_of_another_problem():
    p0, t, y = decays(3)
    solution = least_squares(decay, p0, t, y, in_dims=(0, None, 0))
    close(pytree.tree_map(torch.clone, solution).covariance(), solution.covariance(), 0)
    with pytest.raises(RuntimeError, match="on the whole"):
        pytree.tree_map(lambda leaf: leaf[0], solution).covariance()
    with pytest.raises(RuntimeError, match="before pickling"):
        pickle.loads(pickle.dumps(solution)).covariance()
    t *= 1.1
    with pytest.raises(RuntimeError, match="changed since the solve"):
        solution.covariance()


@pytest.mark.parametrize("name", nist_problems.MODELS)
@pytest.mark.slow
def test_nists_certified_values_and_deviations(public_data, name):
    problem = nist_problems.read(public_data / "nist", name)
    solution = least_squares(problem.residual, problem.starts[1])
    assert solution.success and nist_problems.digits(solution.x, problem.certified) > 7
    # The residuals of Lanczos1 are at the rounding of its data, which leaves their sum three digits.
    wanted = 2.5 if name == "Lanczos1" else 6.5
    assert nist_problems.digits(solution.covariance(scaled=True).diagonal().sqrt(), problem.deviations) > wanted
