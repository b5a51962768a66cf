import gc
import importlib.util
import os
from pathlib import Path

import pytest
import torch

DATA = Path(os.environ.get("TORCHNLS_DATA", Path(__file__).parents[2] / "shared" / "data"))
MINIMISERS = [
    *((method, engine) for method in ("newton", "trust-newton") for engine in ("eager", "fused")),
    *((method, "eager") for method in ("newton-cg", "bfgs", "lbfgs", "cg", "gd", "bb")),
]


def pytest_collection_finish():
    """Compiling makes many small objects, and each full collection would walk all of torch and Lightning."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_runtest_setup(item):
    interpreting = os.environ.get("TRITON_INTERPRET") == "1"
    if item.get_closest_marker("cuda") and (interpreting or not torch.cuda.is_available()):
        pytest.skip("it needs a GPU")
    if item.get_closest_marker("interpreted") and not interpreting:
        pytest.skip("it needs TRITON_INTERPRET=1: see `make test-triton`")
    if item.get_closest_marker("ahead_of_time") and (interpreting or not importlib.util.find_spec("triton")):
        pytest.skip("it needs Triton's compiler: see `make test-triton`")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    # Test processes share the cores; the tests of threading set their own number.
    torch.set_num_threads(1)


@pytest.fixture(params=["eager", "fused"])
def engine(request):
    return request.param


@pytest.fixture(params=["lm", "gn", "dogleg"])
def method(request):
    return request.param


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def public_data():
    if not DATA.is_dir():
        pytest.skip("the public data sets are absent; set TORCHNLS_DATA to their folder")
    return DATA


@pytest.fixture(params=MINIMISERS, ids="-".join)
def minimiser(request):
    """The options for each method of `minimize`, on each engine that runs it."""
    return dict(zip(("method", "engine"), request.param, strict=True))
