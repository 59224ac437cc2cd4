# hsde fit --config configs/mc_maze_paper.yaml --data.path trial_748_data.csv
# The paper's reach with its filter, at 1 ms; it takes minutes. mc_maze.yaml says where the data are published.
# The paper fixes only the units, the bins and latent_dim. The particle count is that of its authors' program,
# the iterations are the other two experiments', and the waits and the sigmas start from the data.
data:
  path: trial_748_data.csv
  min_spikes: 6
model:
  manifold: flat
  dynamics: linear
  gains: fixed
  latent_dim: 3
  head: poisson
  link: exp
  engine:
    class_path: torch_hsde.BootstrapFilter
    init_args:
      num_particles: 5000
      resample_below: 1.0
  marks:
    kind: per_event
  waits:
    per_event: true
stop_when_converged: false
trainer:
  max_epochs: 20
