# hsde fit --config configs/lorenz_paper.yaml
# The Lorenz system with the paper's filter and settings. The paper samples at 10 Hz, but its authors' program
# steps by 0.5 s; the values below give the same law for each step as theirs.
data:
  simulate: lorenz
  seed: 0
model:
  manifold: flat
  dynamics: linear
  gains: fixed
  latent_dim: 3
  head: gaussian
  known_head: true
  engine:
    class_path: torch_hsde.BootstrapFilter
    init_args:
      num_particles: 20000
      resample_below: 1.0
  marks:
    kind: per_event
  waits:
    per_event: true
    initial_mean: 8.0  # 80 steps, as for the chirp
    initial_shape: 20.0
  # The paper gives none; the program has variances of 1 and 1e-3.
  sigma_x: 25.0
  sigma_y: 0.0707
stop_when_converged: false
trainer:
  max_epochs: 20
