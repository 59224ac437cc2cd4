# hsde fit --config configs/demo.yaml
# The demo: the spikes of 80 simulated neurons, on reaches to eight targets.
# To fit a recording, replace `simulate` with `path` and `bin_size`.
data:
  simulate: reaches
  seed: 0
  val_fraction: 0.1
model:
  latent_dim: 3
  link: exp  # as in the simulation
trainer:
  default_root_dir: runs
