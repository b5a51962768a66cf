"""The examples run, and the diffusion fit is SciPy's."""

import re
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import scipy.optimize
import torch
import yaml

from examples import (
    bundle_adjustment,
    camera_pose,
    diffusion_tensor,
    inverse_kinematics,
    loop_closures,
    pinn,
    pose_graph,
    trajectory,
)
from torchnls import SE3, io

from .support.graphs import ring
from .support.helpers import close

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def run(script, *arguments):
    command = [sys.executable, ROOT / "examples" / script, *arguments]
    result = subprocess.run(command, capture_output=True, text=True, encoding="utf-8")
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_demo_learns_to_ignore_hot_pixels(tmp_path):
    config = yaml.safe_load((ROOT / "configs" / "demo.yaml").read_text())
    config["spots"] = 2000
    config["training"].update(steps=40, batch=64, held_out=500)
    (tmp_path / "demo.yaml").write_text(yaml.safe_dump(config))
    output = run("demo.py", tmp_path / "demo.yaml")
    assert "2000 CONVERGED" in output and "engine: fused" in output
    unweighted, learned = map(float, re.search(r"([\d.]+) unweighted, ([\d.]+) with", output).groups())
    assert learned < unweighted / 2


@pytest.fixture
def volume(tmp_path):
    """A noise-free volume with one empty voxel and one of NaN, and its tensors."""
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(20, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    b = np.r_[0, np.full(19, 1000.0)]
    factors = rng.normal(size=(4, 3, 2, 3, 3))
    tensors = 2e-4 * factors @ factors.swapaxes(-1, -2)
    signal = 500 * np.exp(-b * np.einsum("mi,...ij,mj->...m", directions, tensors, directions))
    signal[0, 0, 0], signal[0, 0, 1], directions[0] = 0, np.nan, np.nan
    nibabel.save(nibabel.Nifti1Image(signal, np.eye(4)), tmp_path / "brain.nii.gz")
    np.savetxt(tmp_path / "brain.bval", b[None])
    np.savetxt(tmp_path / "brain.bvec", directions.T)
    return tmp_path / "brain.nii.gz", tensors.reshape(-1, 3, 3)


def test_the_diffusion_fit_recovers_the_tensors(volume):
    b, directions, signal = diffusion_tensor.read(volume[0])
    solution = diffusion_tensor.fit(b, directions, signal.flatten(0, 2))
    assert solution.success.tolist() == [True, False] + [True] * 22
    close(solution.x["tensor"][2:, diffusion_tensor.SYMMETRIC], volume[1][2:], 1e-12)


def test_the_diffusion_example_draws_and_backpropagates(volume, tmp_path):
    output = run("diffusion_tensor.py", volume[0], "--picture", tmp_path / "maps" / "dti.png")
    assert (tmp_path / "maps" / "dti.png").read_bytes().startswith(b"\x89PNG")
    assert "would change by -1.0000%" in output  # only the product of b and D is measured


def test_a_table_of_the_wrong_length_is_refused(volume, tmp_path):
    np.savetxt(tmp_path / "brain.bval", np.ones(19))
    with pytest.raises(ValueError, match=r"\(4, 3, 2, 20\).*19 values"):
        diffusion_tensor.read(volume[0])


def test_every_voxel_of_a_real_volume_reaches_scipys_cost(public_data):
    b, directions, signal = diffusion_tensor.read(public_data / "dwi" / "small_64D.nii")
    voxels = signal.flatten(0, 2)
    solution = diffusion_tensor.fit(b, directions, voxels)
    assert solution.engine == "fused" and solution.success.sum() == 1000

    x, y, z = directions.numpy().T
    design = -1e-3 * b.numpy()[:, None] * np.c_[x * x, y * y, z * z, 2 * x * y, 2 * x * z, 2 * y * z]

    def jacobian(p, samples):
        return np.exp(design @ p[1:])[:, None] * np.c_[np.ones(len(design)), p[0] * design]

    options = {"method": "lm", "ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
    costs = [
        scipy.optimize.least_squares(
            lambda p, samples: p[0] * np.exp(design @ p[1:]) - samples,
            [samples[0], 1, 1, 1, 0, 0, 0], jacobian, args=(samples,), **options,
        ).cost
        for samples in voxels.numpy()
    ]  # fmt: skip
    close(solution.cost / torch.tensor(costs), 1, 1e-10)


def test_the_arm_reaches_its_targets_within_its_limits():
    first, final, targets = inverse_kinematics.main(200)
    assert len(final) >= 198 and (final.abs() <= inverse_kinematics.LIMITS).all()
    hand = torch.vmap(inverse_kinematics.hand_pose)(final)
    close(SE3.act(hand[:, None], torch.eye(3).double()), SE3.act(targets[:, None], torch.eye(3).double()))
    before, after = ((posture - inverse_kinematics.REST).norm(dim=1) for posture in (first, final))
    assert (after <= before).all() and after.mean() < 0.95 * before.mean()


def test_the_pendulum_swings_up(tmp_path):
    solution = trajectory.main(tmp_path / "swing.png", [8.0])
    plan = {name: value[0].detach() for name, value in solution.x.items()}
    assert solution.success and plan["torque"].abs().max() == trajectory.TORQUE_LIMIT
    assert plan["angle"][-1] == np.pi and (tmp_path / "swing.png").stat().st_size > 5000
    close(torch.cat(trajectory.dynamics(plan, 8.0)), 0, 1e-12)


def test_robust_losses_rescue_the_camera_pose():
    errors = camera_pose.main(100)
    assert errors["Huber, then Tukey"] < errors["Huber"] < 0.2 < 5 < errors["no loss"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
def test_a_10000_unknown_equilibrium_trains_in_little_memory():
    script = """
import resource
from examples import equilibrium
equilibrium.main(side=20, steps=1)
baseline = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
before, after = equilibrium.main(side=100, steps=5)
assert after < 0.7 * before and resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - baseline < 100_000  # KiB
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("name", ["bfgs", "lm"])
def test_the_physics_informed_network_reaches_the_solution(name):
    assert pinn.train(pinn.OPTIMIZERS[name], target=1e-3, seconds=30)[0] <= 1e-3


def test_the_graph_examples_solve_files_and_draw_them(tmp_path):
    start, i, j, measured = ring(noise=0)
    io.write_g2o(tmp_path / "a.g2o", io.PoseGraph(start, torch.stack([i, j], 1), measured, torch.eye(3)))
    assert pose_graph.main(tmp_path / "a.g2o", tmp_path / "a.png", output=tmp_path / "b.g2o") < 1e-20
    assert io.read_g2o(tmp_path / "b.g2o").solve(max_iter=0).cost < 1e-20

    cameras = torch.tensor([0, 0, 0, 0, 0, -8, 500, 0, 0]) + torch.randn(4, 9) * torch.tensor([0.2] * 6 + [0] * 3)
    points, pairs = torch.randn(30, 3), torch.cartesian_prod(torch.arange(4), torch.arange(30))
    pixels = io.Bundle.reprojection(cameras[pairs[:, 0]].double(), points[pairs[:, 1]].double(), torch.zeros(2))
    rows = [
        [4, 30, 120],
        *map(list.__add__, pairs.tolist(), pixels.tolist()),
        *cameras.tolist(),
        *(1.01 * points).tolist(),
    ]
    (tmp_path / "a.txt").write_text("\n".join(" ".join(map(str, row)) for row in rows))
    assert bundle_adjustment.main(tmp_path / "a.txt", tmp_path / "b.png") < 1e-15
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("a.png", "b.png"))


def test_false_loop_closures_lose_their_weight():
    equal, learned, share = loop_closures.main(steps=20)
    assert learned < 0.6 * equal and share < 0.05
