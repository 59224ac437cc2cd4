# hsde fit --config configs/turns.yaml
# Four conditions whose latents turn sharply at known times, so that the inducing points can be recovered.
data:
  simulate: turns
  seed: 0
  val_fraction: 0.1
model:
  latent_dim: 3
stop_when_converged: true
trainer:
  default_root_dir: runs
