# python -m examples.pipelines.learned_start fit -c configs/learned_start.yaml
seed_everything: 0
trainer:
  accelerator: cpu
  max_epochs: 5
  default_root_dir: out/learned_start
  log_every_n_steps: 5
  num_sanity_val_steps: 0
  callbacks:
    - class_path: torchnls.lightning.SolverStatistics
      init_args:
        trace_every: 100
model:
  width: 64
  steps: 2
  lr: 0.005
data:
  train: 8192
  held_out: 1024
  batch_size: 128
