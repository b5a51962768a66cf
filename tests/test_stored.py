"""What format version 1 stored still opens, whole."""

import dataclasses
import io
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchnls

from . import format_1
from .support.helpers import close

STORED = torch.load(Path(__file__).parent / "data" / "pickles_format_1.pt")


def opened(name, **options):
    return torch.load(io.BytesIO(STORED[name][0]), **{"weights_only": False} | options), STORED[name][1]


@pytest.mark.parametrize("name", format_1.layers())
def test_a_model_with_a_layer(name):
    (layer,), expected = opened(f"layer, {name}")
    again = torch.load(io.BytesIO(format_1.pickled(layer)), weights_only=False)
    fresh = format_1.layers()[name]
    fresh.load_state_dict(opened(f"state_dict, {name}", weights_only=True)[0])
    for each in (layer, again, fresh):
        close(format_1.answer(each).x, expected, 1e-7)
    assert layer.state_dict().keys() == fresh.state_dict().keys()


def test_a_solution():
    solution, expected = opened("solution")
    assert isinstance(solution, torchnls.Solution) and solution.success.all() and solution.method == "lm"
    close(solution.x, expected)


def test_methods_losses_and_manifolds():
    for found, expected in zip(opened("settings")[0], format_1.settings(), strict=True):
        assert type(found) is type(expected)
        assert vars(found) == vars(expected) if dataclasses.is_dataclass(found) else found is expected


def test_an_allowlist_for_weights_only_still_serves():
    allowed = [each if hasattr(each, "__qualname__") else type(each) for each in format_1.settings()]
    with torch.serialization.safe_globals([*allowed]):
        assert len(opened("settings", weights_only=True)[0]) == len(format_1.settings())


@pytest.mark.slow
def test_a_pickle_opens_before_torchnls_is_imported(tmp_path):
    (tmp_path / "graph.pt").write_bytes(STORED["graph"][0])
    code = f"import torch; assert torch.load({str(tmp_path / 'graph.pt')!r}, weights_only=False).solve().success"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1])


def test_a_graph():
    graph, expected = opened("graph")
    close(graph.solve().x["points"], expected)


@pytest.mark.parametrize("name", format_1.OPTIMIZERS)
def test_an_optimizer_goes_on_as_it_would_have(name):
    optimizer, expected = opened(f"optimizer, {name}")
    close(format_1.step(optimizer), expected, 1e-7)
