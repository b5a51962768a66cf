"""A network learns how far to trust each correspondence, from only the error of the camera pose that they give."""

from typing import Any

import torch
from torch import Tensor, nn

import torchnls
from torchnls import SE3

from .common import Pipeline, Simulated, command_line

MATCHES, CUES = 32, 4
NOISE = 0.002  # of the best matches, as a share of the focal length


def reprojection(pose: Tensor, points: Tensor, pixels: Tensor) -> Tensor:
    seen = SE3.act(pose, points)
    return seen[..., :2] / seen[..., 2:] - pixels


class Scenes(Simulated):
    """The cues of a match say how noisy it is, and whether it is wrong."""

    def simulate(self, count: int) -> tuple[Tensor, ...]:
        truth = SE3.exp(0.15 * torch.randn(count, 6))
        points = torch.tensor([0, 0, 6.0]) + 4 * (torch.rand(count, MATCHES, 3) - 0.5)
        cues = torch.randn(count, MATCHES, CUES)
        wrong = cues[..., 1:2] + cues[..., 2:3] > 1
        spread = torch.where(wrong, 0.1, NOISE * (1 + 8 * (3 * cues[..., :1]).sigmoid()))
        return points, reprojection(truth[:, None], points, -spread * torch.randn(count, MATCHES, 2)), cues, truth


class PoseWeights(Pipeline):
    def __init__(self, width: int = 32, lr: float = 0.03) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.judge = nn.Sequential(nn.Linear(CUES, width), nn.GELU(), nn.Linear(width, 1))
        self.fit = torchnls.LeastSquaresLayer(reprojection, in_dims=(None, 0, 0), manifold=SE3)
        self.register_buffer("start", SE3.exp(torch.zeros(6)))

    def forward(self, points: Tensor, pixels: Tensor, cues: Tensor) -> Tensor:
        return self.fit(self.start, points, pixels, weights=self.judge(cues).softmax(1)).x

    def loss(self, points: Tensor, pixels: Tensor, cues: Tensor, truth: Tensor) -> Tensor:
        return error(self(points, pixels, cues), truth)

    def metrics(self, points: Tensor, pixels: Tensor, cues: Tensor, truth: Tensor) -> dict[str, Any]:
        def baseline(loss: Any) -> Tensor:
            options = {"in_dims": (None, 0, 0), "manifold": SE3, "loss": loss}
            return error(torchnls.least_squares(reprojection, self.start, points, pixels, **options).x, truth)

        # Huber gets the scale that turns out best.
        huber = min(baseline(torchnls.Huber(k * NOISE, block=True)) for k in (1, 3, 10))
        return {"learned": self.loss(points, pixels, cues, truth), "unweighted": baseline(None), "huber": huber}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.hparams["lr"])


def error(pose: Tensor, truth: Tensor) -> Tensor:
    return SE3.log(SE3.compose(SE3.inverse(truth), pose)).norm(dim=1).mean()


def main(arguments: list[str] | None = None) -> Any:
    return command_line(PoseWeights, Scenes, arguments)


if __name__ == "__main__":
    main()
