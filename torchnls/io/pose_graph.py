"""A graph of poses and measurements between them, and starts for it."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..geometry.groups import SE2, SE3
from ..graph.graph import Graph


def _between_planar(a: Tensor, b: Tensor, measured: Tensor) -> Tensor:
    return SE2.log(SE2.compose(SE2.inverse(SE2.compose(a, measured)), b))


def _between_spatial(a: Tensor, b: Tensor, measured: Tensor) -> Tensor:
    return SE3.log(SE3.compose(SE3.inverse(SE3.compose(a, measured)), b))


def _group(poses: Tensor) -> Any:
    return SE2 if poses.shape[-1] == 3 else SE3


class PoseGraph(Graph):
    """The variables `"poses"`, and for each edge (i, j) the residual Log(Z⁻¹ Xᵢ⁻¹ Xⱼ).

    Args:
        poses: The starts, `(N, 3)` on SE2 or `(N, 7)` on SE3.
        edges: `(E, 2)` rows of `poses`.
        measurements: Z for each edge, laid out as a pose.
        information: Ω for each edge, over `[translation, rotation]`.
        fixed: As in `Graph.variables`.
        ids: What a file calls each pose. Default 0, 1, ....
        loss: As in `Graph.factors`.

    All but `fixed` and `loss` are attributes too; `poses` is then the `Variables`.
    """

    _built_from = ("poses", "edges", "measurements", "information")

    def __init__(
        self,
        poses: Any,
        edges: Any,
        measurements: Any,
        information: Any,
        *,
        fixed: Any = None,
        ids: Any = None,
        loss: Any = None,
    ) -> None:
        super().__init__()
        poses, self.edges, self.measurements, self.information = map(
            torch.as_tensor, (poses, edges, measurements, information)
        )
        self.ids = torch.arange(len(poses)) if ids is None else torch.as_tensor(ids)
        if (
            poses.shape[1:] not in ((3,), (7,))
            or self.edges.shape[1:] != (2,)
            or self.measurements.shape != (len(self.edges), poses.shape[1])
        ):
            raise ValueError(
                "A PoseGraph needs poses (N, 3) or (N, 7), edges (E, 2), and E measurements laid out as the poses; got "
                f"{tuple(poses.shape)}, {tuple(self.edges.shape)} and {tuple(self.measurements.shape)}."
            )
        if self.ids.is_floating_point() or self.ids.shape != poses.shape[:1] or len(self.ids.unique()) < len(poses):
            raise ValueError(f"ids must be {len(poses)} different integers, one for each pose.")
        group = _group(poses)
        self.poses = self.variables("poses", poses, manifold=group, fixed=fixed)
        between = _between_planar if group is SE2 else _between_spatial
        ends = (self.poses[side] for side in self.edges.unbind(1))
        self.factors(between, *ends, self.measurements, information=self.information, loss=loss)
        self._own_factors = list(self._factors)


def anchors(count: int, edges: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The fixed poses, and the first of each connected part that has none."""
    from scipy.sparse import coo_matrix, csgraph

    _, parts = csgraph.connected_components(coo_matrix((np.ones(len(edges)), edges.T), (count, count)), directed=False)
    labels, firsts = np.unique(parts, return_index=True)
    return np.union1d(fixed, firsts[~np.isin(labels, parts[fixed])])


def chained(poses: Tensor, edges: np.ndarray, measurements: Tensor, roots: np.ndarray) -> Tensor:
    """Compose measurements outward from the `roots`, along a tree that prefers edges between consecutive poses."""
    from scipy.sparse import coo_matrix, csgraph

    count, group = len(poses), _group(poses)
    low, high = np.sort(edges, axis=1).T
    keys, first = np.unique(low * count + high, return_index=True)
    low, high = np.divmod(keys, count)
    # One more node holds all roots.
    ends = np.concatenate([low, roots]), np.concatenate([high, np.full(len(roots), count)])
    weights = np.concatenate([np.where(high == low + 1, 2.0, 3.0), np.ones(len(roots))])
    tree = csgraph.minimum_spanning_tree(coo_matrix((weights, ends), (count + 1, count + 1)))
    parents = csgraph.breadth_first_order(tree, count, directed=False)[1][:count].astype(np.int64)

    children = np.flatnonzero(parents < count)
    used = first[
        np.searchsorted(keys, np.minimum(children, parents[children]) * count + np.maximum(children, parents[children]))
    ]
    forward = torch.from_numpy(edges[used, 1] == children)[:, None]
    relative = poses.clone()
    relative[children] = torch.where(forward, measurements[used], group.inverse(measurements[used]))
    while len(children):  # each round doubles the length of the paths
        relative[children] = group.compose(relative[parents[children]], relative[children])
        parents[children] = parents[parents[children]]
        children = np.flatnonzero(parents < count)
    return relative


def _matrices(poses: Tensor) -> Tensor:
    size = 2 if poses.shape[-1] == 3 else 3
    turns = torch.cat([torch.zeros_like(poses[:, :size]), poses[:, size:]], 1)
    return _group(poses).act(turns[:, None], torch.eye(size, dtype=poses.dtype, device=poses.device)).mT


def chordal(poses: Tensor, edges: np.ndarray, measurements: Tensor, information: Tensor, roots: np.ndarray) -> Tensor:
    """Two linear problems: rotations as unconstrained matrices, and then translations. The `roots` stay."""
    from scipy.spatial.transform import Rotation

    turns = _matrices(measurements)
    size, strengths = turns.shape[-1], information.diagonal(dim1=1, dim2=2)

    def solved(start: Tensor, residual: Any, data: Tensor, weights: Tensor) -> Tensor:
        graph = Graph()
        x = graph.variables("x", start, fixed=roots)
        graph.factors(residual, x[edges[:, 0]], x[edges[:, 1]], data, weights=weights)
        return graph.solve(method="gn", max_iter=1).x["x"]

    weights = strengths[:, size:].mean(1)[:, None, None]
    left, _, right = torch.linalg.svd(solved(_matrices(poses), lambda a, b, turn: a @ turn - b, turns, weights))
    left[..., -1] *= torch.linalg.det(left @ right)[:, None]
    rotations = left @ right
    steps = (rotations[edges[:, 0]] @ measurements[:, :size, None])[..., 0]
    places = solved(poses[:, :size], lambda a, b, step: a + step - b, steps, strengths[:, :size].mean(1, keepdim=True))
    if size == 2:
        angles = torch.atan2(rotations[:, 1, :1], rotations[:, 0, :1])
    else:
        angles = torch.from_numpy(Rotation.from_matrix(rotations.numpy()).as_quat())
    result = torch.cat([places, angles], 1)
    result[roots] = poses[roots]
    return result
