# python -m examples.pipelines.pose_weights fit -c configs/pose_weights.yaml
seed_everything: 0
trainer:
  accelerator: cpu
  max_epochs: 4
  default_root_dir: out/pose_weights
  log_every_n_steps: 5
  num_sanity_val_steps: 0
  callbacks:
    - class_path: torchnls.lightning.SolverStatistics
      init_args:
        trace_every: 50
model:
  width: 32
  lr: 0.03
data:
  train: 4096
  held_out: 512
  batch_size: 64
