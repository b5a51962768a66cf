# python -m examples.pipelines.pinn fit -c configs/pinn.yaml
seed_everything: 0
trainer:
  accelerator: cpu
  max_epochs: 40
  default_root_dir: out/pinn
  log_every_n_steps: 1
  num_sanity_val_steps: 0
  callbacks:
    - class_path: torchnls.lightning.SolverStatistics
      init_args:
        trace_every: 10
model:
  width: 20
  max_iter: 50
data:
  train: 256
  held_out: 1024
  batch_size: 256
