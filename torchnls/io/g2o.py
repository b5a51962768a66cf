"""g2o's text format for pose graphs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..methods.settings import check_choice
from ..problem.weighting import semidefinite_root
from .pose_graph import PoseGraph, anchors, chained, chordal
from .text import Text, TextLine, write_text


class _Kind(NamedTuple):
    vertex: str
    edge: str
    size: int  # of a pose
    dimension: int

    def words(self, tag: str) -> int:
        return 1 + self.size if tag == self.vertex else 2 + self.size + self.dimension * (self.dimension + 1) // 2


_KINDS = _Kind("VERTEX_SE2", "EDGE_SE2", 3, 3), _Kind("VERTEX_SE3:QUAT", "EDGE_SE3:QUAT", 7, 6)
_TAGS = {tag: kind for kind in _KINDS for tag in kind[:2]}


def read_g2o(
    path: Any,
    *,
    init: str = "file",
    repair: bool = False,
    loss: Any = None,
    dtype: torch.dtype = torch.float64,
    device: Any = None,
) -> PoseGraph:
    """Read SE2 or SE3 poses, in the order of their ids. The file may be compressed with gzip or bzip2.

    The poses of FIX lines are fixed, and so is the first of each connected part that has none.

    Args:
        init: `"file"` starts from the VERTEX lines, or without any as `"odometry"` does: by chaining the edges
            between consecutive ids. `"chordal"` solves a linear relaxation, which avoids most local minima.
        repair: Set the negative eigenvalues of an information matrix to zero, and do not raise.
        loss: For every edge, such as `Huber(1, block=True)`.
    """
    check_choice("init", init, ("file", "odometry", "chordal"))
    text = Text(path)
    kind, vertices, edge_lines, fixes = _sorted(text)
    ends = text.integers(edge_lines, slice(1, 3)).reshape(-1, 2)
    ids, poses = _vertices(text, kind, vertices, ends)
    edges = _rows(text, ids, ends, edge_lines)
    held = [_rows(text, ids, text.integers([line], slice(1, None))[None], [line])[0] for line in fixes]
    fixed = anchors(len(ids), edges, np.concatenate([np.zeros(0, np.int64), *held]))

    values = torch.from_numpy(text.numbers(edge_lines, slice(3, None)).reshape(-1, kind.words(kind.edge) - 2))
    measurements = _normalised(text, values[:, : kind.size], edge_lines)
    information = _information(text, values[:, kind.size :], kind.dimension, edge_lines, repair)
    if len(edges) and (init == "odometry" or not vertices):
        poses = chained(poses, edges, measurements, fixed)
    if len(edges) and init == "chordal":
        poses = chordal(poses, edges, measurements, information, fixed)
    poses, measurements, information = (
        v.to(device or torch.get_default_device(), dtype) for v in (poses, measurements, information)
    )
    return PoseGraph(
        poses, torch.from_numpy(edges), measurements, information, fixed=fixed, ids=torch.from_numpy(ids), loss=loss
    )


def _sorted(text: Text) -> tuple[_Kind, list[TextLine], list[TextLine], list[TextLine]]:
    """The kind of pose, and the lines of vertices, edges and fixes."""
    found: dict[str, list[TextLine]] = {tag: [] for tag in (*_TAGS, "FIX")}
    kind = None
    for line in text.lines:
        tag, count = line.words[0].upper(), len(line.words) - 1
        if tag not in found:
            raise text.error(line, f"unknown tag {line.words[0][:40]!r}. The known ones are {', '.join(found)}.")
        if tag != "FIX" and _TAGS[tag] is not (kind := kind or _TAGS[tag]):
            raise text.error(line, f"{tag} mixes two and three dimensions with the lines before it.")
        wanted = max(count, 1) if tag == "FIX" else _TAGS[tag].words(tag)
        if count != wanted:
            hint = " Is the line truncated?" if count < wanted else ""
            raise text.error(line, f"{tag} needs {wanted} numbers, and has {count}.{hint}")
        found[tag].append(line)
    if kind is None:
        raise text.error(text.lines[0], "the file has no vertex and no edge.")
    return kind, found[kind.vertex], found[kind.edge], found["FIX"]


def _vertices(text: Text, kind: _Kind, lines: Sequence[TextLine], ends: np.ndarray) -> tuple[np.ndarray, Tensor]:
    """The sorted ids and their poses, which are the identity if the file has none."""
    if not lines:
        ids = np.unique(ends)
        poses = torch.zeros(len(ids), kind.size, dtype=torch.float64, device="cpu")
        poses[:, 6:] = 1
        return ids, poses
    given = text.integers(lines, slice(1, 2))
    ids, firsts = np.unique(given, return_index=True)
    if len(ids) < len(given):
        again = np.setdiff1d(np.arange(len(given)), firsts)[0]
        first = lines[firsts[np.searchsorted(ids, given[again])]]
        raise text.error(lines[again], f"vertex {given[again]} is already defined in line {first.number}.")
    poses = torch.from_numpy(text.numbers(lines, slice(2, None)).reshape(-1, kind.size))
    return ids, _normalised(text, poses, lines)[firsts]


def _rows(text: Text, ids: np.ndarray, wanted: np.ndarray, lines: Sequence[TextLine]) -> np.ndarray:
    rows = np.minimum(np.searchsorted(ids, wanted), len(ids) - 1)
    for k, j in np.argwhere(ids[rows] != wanted)[:1]:
        raise text.error(lines[k], f"vertex {wanted[k, j]} is missing from the file.")
    return rows


def _normalised(text: Text, poses: Tensor, lines: Sequence[TextLine]) -> Tensor:
    """Files round their quaternions. One that is a unit to the last digit stays as it is."""
    if poses.shape[1] == 3:
        return poses.contiguous()
    lengths = poses[:, 3:].norm(dim=1, keepdim=True)
    for k in (lengths[:, 0] == 0).nonzero()[:1, 0].tolist():
        raise text.error(lines[k], "the quaternion is zero. The identity is 0 0 0 1.")
    return torch.cat([poses[:, :3], poses[:, 3:] / torch.where((lengths - 1).abs() < 1e-15, 1.0, lengths)], 1)


def _information(text: Text, upper: Tensor, size: int, lines: Sequence[TextLine], repair: bool) -> Tensor:
    i, j = np.triu_indices(size)
    matrices = upper.new_zeros(len(upper), size, size)
    matrices[:, i, j] = matrices[:, j, i] = upper
    faulty = semidefinite_root(matrices, torch.float64)[1].nonzero()[:, 0]
    if len(faulty):
        values, vectors = torch.linalg.eigh(matrices[faulty])
        if not repair:
            raise text.error(
                lines[int(faulty[0])],
                f"the information matrix is indefinite, with the eigenvalue {values[0, 0]:.3g}; {len(faulty)} of the "
                f"{len(upper)} edges have such a matrix. Pass repair=True to set negative eigenvalues to zero.",
            )
        repaired = (vectors * values.clamp_min(0)[:, None]) @ vectors.mT
        matrices[faulty] = 0.5 * (repaired + repaired.mT)
    return matrices


def write_g2o(path: Any, graph: PoseGraph, solution: Any = None) -> None:
    """Write a `PoseGraph` with every digit. A name that ends in .gz or .bz2 is compressed.

    Args:
        solution: The `Solution` whose poses to write, or a dict as its `x` is. Default: the start.
    """
    if not isinstance(graph, PoseGraph):
        raise TypeError(
            f"write_g2o(path, graph, solution) needs a graph from read_g2o or io.PoseGraph; got {type(graph).__name__}."
        )
    if graph._factors != graph._own_factors or list(graph._arrays) != ["poses"] or len(graph.poses) != len(graph.ids):
        raise ValueError("The graph has been added to or marginalised, and g2o would lose that. Make a new PoseGraph.")
    poses = graph._starts(solution, "solution")[graph.poses].value
    kind = next(kind for kind in _KINDS if kind.size == poses.shape[1])
    matrices = graph.information.expand(len(graph.edges), kind.dimension, kind.dimension)
    i, j = np.triu_indices(kind.dimension)
    values = torch.cat([graph.measurements, (0.5 * (matrices + matrices.mT))[:, i, j]], 1)
    if not (poses.isfinite().all() and values.isfinite().all()):
        raise ValueError("The poses or the edges hold NaN or inf, which g2o cannot.")
    ids = graph.ids.cpu()
    rows = [
        *([kind.vertex, k, *pose] for k, pose in zip(ids.tolist(), poses.tolist(), strict=True)),
        *(
            [kind.edge, *ends, *rest]
            for ends, rest in zip(ids[graph.edges.cpu()].tolist(), values.tolist(), strict=True)
        ),
        *(["FIX", k] for k in ids[graph.poses.fixed].tolist()),
    ]
    write_text(path, "".join(" ".join(map(str, row)) + "\n" for row in rows))
