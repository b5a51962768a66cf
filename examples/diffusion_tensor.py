"""Fit a diffusion tensor to every voxel of a diffusion MRI volume, and draw the maps.

python examples/diffusion_tensor.py dwi.nii --picture out/dti.png

The b-values and directions are read from dwi.bval and dwi.bvec beside the volume.
"""

import argparse
import time
from pathlib import Path

import nibabel
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchnls

# Where each of the six unknowns stands in the symmetric tensor.
SYMMETRIC = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]
TYPICAL_DIFFUSIVITY = 1e-3  # mm²/s


def residual(p: dict[str, Tensor], b: Tensor, directions: Tensor, signal: Tensor) -> Tensor:
    """S = S₀ exp(−b gᵀDg), for one voxel."""
    xx, yy, zz, xy, xz, yz = p["tensor"]
    tensor = torch.stack([xx, xy, xz, xy, yy, yz, xz, yz, zz]).view(3, 3)
    return p["s0"] * torch.exp(-b * torch.einsum("mi,ij,mj->m", directions, tensor, directions)) - signal


def read_table(path: Path) -> np.ndarray:
    return np.loadtxt(path.read_text(encoding="utf-8-sig").replace(",", " ").splitlines(), ndmin=2)


def read(volume: Path, bval: Path | None = None, bvec: Path | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """The b-values `(m,)`, the directions `(m, 3)` and the signal `(x, y, z, m)`."""
    stem = volume.name.removesuffix(".gz").removesuffix(".nii")
    bval, bvec = bval or volume.with_name(stem + ".bval"), bvec or volume.with_name(stem + ".bvec")
    signal = nibabel.load(volume).get_fdata()
    b, directions = read_table(bval).ravel(), read_table(bvec)
    directions = directions.T if len(directions) == 3 else directions  # both layouts are in use
    if signal.ndim != 4 or b.shape != signal.shape[3:] or directions.shape != (len(b), 3):
        raise ValueError(
            f"{volume} has the shape {signal.shape}, {bval} has {len(b)} values, and {bvec} has the shape "
            f"{directions.shape}. Expected (x, y, z, m), m values, and (m, 3) or (3, m)."
        )
    directions[b == 0] = 0  # no direction is measured there, and some tools write NaN
    if not (np.isfinite(b).all() and np.isfinite(directions).all()):
        raise ValueError(f"{bval} or {bvec} holds NaN or inf for a diffusion-weighted measurement.")
    return torch.from_numpy(b), torch.from_numpy(directions), torch.from_numpy(signal)


def start_for(b: Tensor, voxels: Tensor) -> dict[str, Tensor]:
    isotropic = voxels.new_tensor([1, 1, 1, 0, 0, 0]) * TYPICAL_DIFFUSIVITY
    return {"s0": voxels[:, b.argmin()], "tensor": isotropic.expand(len(voxels), 6)}


def fit(b: Tensor, directions: Tensor, voxels: Tensor) -> torchnls.Solution:
    return torchnls.least_squares(residual, start_for(b, voxels), b, directions, voxels, in_dims=(0, None, None, 0))


def mean_diffusivity(solution: torchnls.Solution) -> Tensor:
    return solution.x["tensor"][:, :3].mean(1)


def draw(solution: torchnls.Solution, shape: torch.Size, picture: Path) -> None:
    tensors = torch.where(solution.success[:, None], solution.x["tensor"].detach(), 0)[:, SYMMETRIC]
    values, vectors = torch.linalg.eigh(tensors)
    values = values.clamp_min(0)  # noise can make one negative
    anisotropy = (1.5**0.5 * (values - values.mean(1, keepdim=True)).norm(dim=1) / values.norm(dim=1)).nan_to_num()
    maps = {
        "Mean diffusivity (10⁻³ mm²/s)": 1e3 * values.mean(1),
        "Fractional anisotropy": anisotropy,
        "Fibre direction (x red, y green, z blue)": (anisotropy[:, None] * vectors[..., -1].abs()).clamp(0, 1),
    }
    middle = shape[2] // 2
    figure = Figure(figsize=(12, 4), layout="constrained")
    figure.suptitle(f"Slice {middle + 1} of {shape[2]}")
    for axes, (title, voxels) in zip(figure.subplots(1, 3), maps.items(), strict=True):
        image = axes.imshow(
            voxels.unflatten(0, shape)[:, :, middle].transpose(0, 1), origin="lower", cmap="gray", vmin=0
        )
        axes.set(title=title, xticks=[], yticks=[])
        if voxels.ndim == 1:
            figure.colorbar(image, ax=axes, shrink=0.8)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("volume", type=Path, help="a 4-D NIfTI file")
    parser.add_argument("--bval", type=Path)
    parser.add_argument("--bvec", type=Path)
    parser.add_argument("--picture", type=Path, default=Path("out/dti.png"))
    options = parser.parse_args()
    try:
        b, directions, signal = read(options.volume, options.bval, options.bvec)
    except (OSError, ValueError, nibabel.filebasedimages.ImageFileError) as error:
        parser.error(str(error))
    voxels = signal.flatten(0, 2)

    began = time.perf_counter()
    solution = fit(b, directions, voxels)
    print(f"Fitted {len(voxels):,} voxels in {time.perf_counter() - began:.2f} s, with compilation\n{solution}")
    draw(solution, signal.shape[:3], options.picture)
    print(f"Saved {options.picture}")

    # Backpropagate through the fit, to see how an error in a b-value would move the result.
    b.requires_grad_()
    tissue = voxels[solution.success & (solution.x["s0"] > 0)][:10_000]
    if len(tissue):
        diffusivity = mean_diffusivity(fit(b, directions, tissue)).mean()
        diffusivity.backward()
        elasticity = (b.grad * b / diffusivity).detach()
        print(f"If all b-values were 1% higher, mean diffusivity would change by {elasticity.sum():+.4f}%")
        print(f"Measurement {elasticity.abs().argmax()} matters most, with {elasticity.abs().max():.4f}%")


if __name__ == "__main__":
    main()
