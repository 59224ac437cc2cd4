# hsde fit --config configs/demo.yaml
# The demo with a validation score. To fit a recording, replace `simulate` with `path` and `bin_size`.
data:
  simulate: spikes
  seed: 0
  val_fraction: 0.1
model:
  latent_dim: 3
  head: poisson
stop_when_converged: true
trainer:
  default_root_dir: runs
