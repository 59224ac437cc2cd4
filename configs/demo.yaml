# hsde fit --config configs/demo.yaml
# The demo: four conditions whose latents turn sharply at known times.
# To fit a recording, replace `simulate` with `path` and `bin_size`.
data:
  simulate: turns
  seed: 0
  val_fraction: 0.1
model:
  latent_dim: 3
stop_when_converged: true
trainer:
  default_root_dir: runs
