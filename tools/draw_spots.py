"""Draw the README's picture: `python -m tools.draw_spots`."""

import torch
from matplotlib.figure import Figure

import torchnls
from benchmarks import spot_model

start, images = map(torch.from_numpy, spot_model.simulate(10))
residual = spot_model.model(torch)
fits = torch.vmap(residual)(torchnls.least_squares(residual, start, images, in_dims=0).x, torch.zeros_like(images))
figure = Figure(figsize=(8, 1.7), layout="constrained")
for row, name, pictures in zip(figure.subplots(2, len(images)), ("data", "fit"), (images, fits), strict=True):
    row[0].set_ylabel(name)
    for axes, picture, image in zip(row, pictures, images, strict=True):
        axes.imshow(picture.view(7, 7), cmap="magma", vmin=0, vmax=float(image.max()))
        axes.set(xticks=[], yticks=[])
figure.savefig("docs/spots.png", dpi=100)
