"""g2o and BAL files."""

import bz2
import gzip
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from torchnls import SE2, SE3, Graph, io

from ..support.graphs import ring
from ..support.helpers import F64, close, tensor

PLANAR = """VERTEX_SE2 30 2 0 0
VERTEX_SE2 10 0 0 0
VERTEX_SE2 20 1.5 0.25 0
EDGE_SE2 10 20 1 0 0 4 1 0 2 0 9
EDGE_SE2 20 30 1 0 0 1 0 0 1 0 1
FIX 20
"""
BUNDLE = (
    "1 2 2\n0 0 -1.5 2\n0 1 3e-1 4\n"
    + "\n".join(map(str, [0.1, -0.2, 0.3, 1, 2, -9, 5, 0.1, 0.01, 1, 2, 3, -1, 0, 1]))
    + "\n"
)
SAVED_AS = {
    "plain": str.encode,
    "CRLF and BOM": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "tabs and blank lines": lambda text: text.replace(" ", " \t").replace("\n", " \n\n  ").encode(),
    "comments": lambda text: ("# Größe\n" + text.replace("\n", " # µ\n")).encode("cp1252"),
    "lower case": lambda text: text.lower().rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode("utf-16")),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "input.txt").write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(form, saved):
    graph = io.read_g2o(saved(SAVED_AS[form](PLANAR)))
    assert graph.ids.tolist() == [10, 20, 30] and graph.poses.fixed.tolist() == [False, True, False]
    close(graph.poses.x0[:, 0], [0, 1.5, 2])
    close(graph.information[0], [[4, 1, 0], [1, 2, 0], [0, 0, 9]])
    assert graph.edges.tolist() == [[0, 1], [1, 2]]
    bundle = io.read_bal(saved(SAVED_AS[form](BUNDLE)))
    close(bundle.pixels, [[-1.5, 2], [0.3, 4]])
    close(bundle.points.x0, [[1, 2, 3], [-1, 0, 1]])


def test_the_costs_follow_the_formats(saved):
    graph = io.read_g2o(saved(PLANAR))
    close(graph.solve(max_iter=0).cost, 0.5 * (1 + 0.25 + 0.125 + 0.25 + 0.0625))
    close(graph.solve().x["poses"], [[0.5, 0.25, 0], [1.5, 0.25, 0], [2.5, 0.25, 0]])
    seen = Rotation.from_rotvec([0.1, -0.2, 0.3]).apply([[1, 2, 3], [-1, 0, 1]]) + np.array([1, 2, -9])
    plane = -seen[:, :2] / seen[:, 2:]
    squared = (plane**2).sum(1, keepdims=True)
    residual = 5 * (1 + 0.1 * squared + 0.01 * squared**2) * plane - [[-1.5, 2], [0.3, 4]]
    close(io.read_bal(saved(BUNDLE)).solve(max_iter=0).cost, 0.5 * (residual**2).sum())


@pytest.mark.parametrize(("group", "name"), [(SE2, "a.g2o"), (SE3, "a.g2o.gz"), (SE3, "a.g2o.bz2")])
def test_writing_keeps_every_digit(group, name, tmp_path):
    start, i, j, measured = ring(group)
    root = torch.randn(len(i), *[3 if group is SE2 else 6] * 2, dtype=F64)
    graph = io.PoseGraph(
        start, torch.stack([i, j], 1), measured, root @ root.mT, fixed=[2], ids=[1, 5, 6, 70, 71, 2**60]
    )
    solution = graph.solve()
    io.write_g2o(tmp_path / name, graph, solution)
    again = io.read_g2o(tmp_path / name)
    assert torch.equal(again.poses.x0, solution.x["poses"]) and torch.equal(again.measurements, measured)
    assert torch.equal(again.ids, graph.ids) and torch.equal(again.poses.fixed, graph.poses.fixed)
    close(again.information, graph.information, 1e-15)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_file_that_the_first_release_wrote_opens():
    graph = io.read_g2o(Path(__file__).parents[1] / "data" / "written_format_1.g2o")
    assert graph.ids.tolist() == [3, 8] and graph.poses.fixed.tolist() == [False, True]
    close(graph.measurements, [[0.1, 0.2, 1 / 3, 0, 0.6, 0, 0.8]], 1e-16)
    close(graph.information[0], torch.eye(6) + 0.5)


def test_a_failed_write_leaves_the_old_file(saved):
    graph = io.read_g2o(path := saved(PLANAR))
    with pytest.raises(ValueError, match="NaN"):
        io.write_g2o(path, graph, {"poses": graph.poses.x0 * torch.nan})
    with pytest.raises(AttributeError, match="in place"):
        graph.information = 4 * graph.information
    graph.factors(lambda pose: pose, graph.poses[0])
    with pytest.raises(ValueError, match="would lose"):
        io.write_g2o(path, graph)
    with pytest.raises(TypeError, match="PoseGraph"):
        io.write_g2o(path, Graph())
    assert path.read_text() == PLANAR


@pytest.mark.parametrize("init", ["file", "chordal"])
@pytest.mark.parametrize("group", [SE2, SE3])
def test_without_vertices_exact_edges_give_the_poses(group, init, tmp_path):
    """In two parts, with some edges reversed."""
    start, i, j, measured = ring(group, count=11, noise=0)
    edges, measured = torch.stack([i, j], 1), measured.repeat(2, 1)
    edges = torch.cat([edges, edges.flip(1) + 11])
    measured[len(i) :] = group.inverse(measured[len(i) :])
    information = torch.eye(3 if group is SE2 else 6, dtype=F64)
    io.write_g2o(path := tmp_path / "a.g2o", io.PoseGraph(start.repeat(2, 1), edges, measured, information))
    path.write_text("".join(line for line in path.read_text().splitlines(True) if line.startswith("EDGE")))
    graph = io.read_g2o(path, init=init)
    assert graph.poses.fixed.nonzero().flatten().tolist() == [0, 11]
    assert graph.solve(max_iter=0).cost < 1e-18


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLANAR.replace(" 2 0 9", " 2"), "line 4: EDGE_SE2 needs 11 numbers, and has 9. Is the line truncated"),
        ("\n# a\nVERTEX_XY 1 2 3\n", "line 3: unknown tag 'VERTEX_XY'"),
        (PLANAR.replace("SE2 20 30", "SE2 20 31"), "line 5: vertex 31 is missing"),
        (PLANAR.replace("FIX 20", "FIX 20 7"), "line 6: vertex 7 is missing"),
        (PLANAR.replace("SE2 20 1.5", "SE2 30 1.5"), "line 3: vertex 30 is already defined in line 1"),
        (PLANAR.replace("1.5", "1,5"), "line 3: '1,5' is not a finite number"),
        (PLANAR.replace("1.5", "nan"), "line 3: 'nan' is not"),
        (PLANAR.replace("SE2 10 0", "SE2 1e1 0"), "line 2: '1e1' is not a whole number"),
        (PLANAR.replace("4 1 0 2", "4 3 0 2"), "line 4: the information matrix is indefinite.*repair=True"),
        (PLANAR + "VERTEX_SE3:QUAT 1 0 0 0 0 0 0 1", "line 7: .* mixes"),
        ("VERTEX_SE3:QUAT 1 0 0 0 0 0 0 0", "line 1: the quaternion is zero"),
        ("# nothing\n", "holds no data"),
        pytest.param(gzip.compress(PLANAR.encode())[:-9], "truncated archive", id="archive"),
    ],
)
def test_a_bad_g2o_file_names_the_line(text, message, saved):
    with pytest.raises(ValueError, match=f"input.txt.*{message}"):
        io.read_g2o(saved(text))


def test_repair_drops_negative_eigenvalues(saved):
    graph = io.read_g2o(saved(PLANAR.replace("4 1 0 2", "1 3 0 1")), repair=True)
    close(graph.information[0], tensor([2, 2, 0], [2, 2, 0], [0, 0, 9]))
    assert graph.solve().success


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BUNDLE.replace("1 2 2", "1 2 9000000000000"), "line 1: 9000000000000 observations are announced"),
        (BUNDLE.replace("1 2 2", "1 2000000000000 2"), "line 18: 15 numbers follow.*truncated"),
        (BUNDLE.replace("1 2 2", "1 2 3"), "line 4: observation 3 of 3 needs 4 numbers"),
        (BUNDLE.replace("1 2 2", "1 2"), "line 1: the first line needs three"),
        (BUNDLE.replace("0 1 3e-1", "0 2 3e-1"), "line 3: point 2 is missing"),
        (BUNDLE + "7\n", "line 19: 16 numbers follow"),
    ],
)
def test_a_bad_bal_file_names_the_line(text, message, saved):
    with pytest.raises(ValueError, match=f"input.txt, {message}"):
        io.read_bal(saved(text))


@pytest.mark.parametrize(
    ("name", "init", "first", "last"),
    [
        ("smallGrid3D", "file", 83894.3334, 517.925332),
        ("intel", "file", 276.997898, 22.5021165),
        ("CSAIL", "file", 1072150.13, 20.2754417),
        ("MIT", "chordal", None, 20.6034735),
    ],
)
def test_public_pose_graphs_reach_gtsams_costs(name, init, first, last, public_data):
    graph = io.read_g2o(public_data / "g2o" / f"{name}.g2o", init=init)
    assert first is None or float(graph.solve(max_iter=0).cost) == pytest.approx(first, rel=1e-8)
    assert float(graph.solve().raise_for_status().cost) == pytest.approx(last, rel=1e-7)


def test_a_public_bundle_reaches_its_cost(public_data):
    solution = io.read_bal(public_data / "bal" / "problem-21-11315-pre.txt").solve().raise_for_status()
    assert float(solution.cost) == pytest.approx(30378.6358, rel=1e-7)
