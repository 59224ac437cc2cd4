# hsde fit --config configs/chirp_paper.yaml
# The chirp with the paper's filter and settings. The paper gives no values for its hyperpriors.
data:
  simulate: chirp
  seed: 0
model:
  manifold: flat
  dynamics: linear
  gains: fixed
  latent_dim: 1
  head: gaussian
  known_head: true
  engine:
    class_path: torch_hsde.BootstrapFilter
    init_args:
      num_particles: 10000
      resample_below: 1.0
  marks:
    kind: per_event
  waits:
    per_event: true
    initial_mean: 40.0
    initial_shape: 20.0  # a standard deviation of 8.94 s
  # The paper's 0.1 and 1e-4 are variances in its authors' program.
  sigma_x: 0.3162
  sigma_y: 0.01
stop_when_converged: false
trainer:
  max_epochs: 20
