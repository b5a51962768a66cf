"""The Lightning pipelines, shortened."""

import subprocess
import sys
from pathlib import Path

import pytest

from examples.pipelines import learned_start, pinn, pose_weights

from .monitors.test_monitors import curve, events

ROOT = Path(__file__).parents[1]
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")]


def arguments(name, folder, stage, **options):
    options["trainer.log_every_n_steps"] = 1
    options = {"trainer.default_root_dir": folder, "trainer.enable_progress_bar": False, **options}
    return [
        stage,
        "-c",
        str(ROOT / "configs" / f"{name}.yaml"),
        *(f"--{key}={value}" for key, value in options.items()),
    ]


@pytest.mark.parametrize(
    ("pipeline", "solver", "train", "holds"),
    [
        (pose_weights, "fit", 1280, lambda m: m["learned"] < m["huber"] < m["unweighted"]),
        (learned_start, "glance", 2560, lambda m: m["learned_iterations"] < 0.8 * m["fixed_iterations"]),
        (pinn, "optimizer", 512, lambda m: m["relative_error"] < 0.02),
    ],
    ids=["pose_weights", "learned_start", "pinn"],
)
def test_a_pipeline_learns_resumes_and_runs_every_stage(pipeline, solver, train, holds, tmp_path):
    def run(stage, **options):
        options |= {"data.train": train, "data.held_out": 128}
        return pipeline.main(arguments(pipeline.__name__.split(".")[-1], tmp_path, stage, **options)).trainer

    first = run("fit", **{"trainer.max_epochs": 1})
    second = run("fit", ckpt_path=first.checkpoint_callback.best_model_path, **{"trainer.max_epochs": 2})
    assert second.global_step == 2 * first.global_step
    saved = {"ckpt_path": second.checkpoint_callback.best_model_path}
    for stage, prefix in (("validate", "val/"), ("test", "test/")):
        metrics = {key.removeprefix(prefix): value for key, value in run(stage, **saved).callback_metrics.items()}
        assert holds(metrics), metrics
    assert sum(map(len, run("predict", **saved).predict_loop.predictions)) == 128
    found = events(first.log_dir)
    assert curve(found, f"train/{solver}/iterations_mean").min() >= 1 and len(curve(found, f"{solver}/cost")) > 1


def test_two_processes_train_through_a_layer_and_only_one_writes(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    options = {
        "trainer.devices": 2,
        "trainer.strategy": "ddp",
        "trainer.max_epochs": 1,
        "data.train": 256,
        "data.held_out": 64,
    }
    command = [
        sys.executable,
        "-m",
        "examples.pipelines.pose_weights",
        *arguments("pose_weights", tmp_path, "fit", **options),
    ]
    subprocess.run(command, cwd=ROOT, check=True, timeout=100)
    (written,) = tmp_path.rglob("events.*")
    assert curve(events(written.parent), "val/fit/failures").tolist() == [0]
    assert len(list(tmp_path.rglob("*step=2.ckpt"))) == 1
