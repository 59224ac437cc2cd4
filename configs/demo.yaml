# hsde fit --config configs/demo.yaml
# The demo: the spikes of 80 simulated neurons, on reaches to eight targets.
# It fits the default model, with the simulation's three latents. For a recording, run `hsde fit FILE`.
data:
  simulate: reaches
  seed: 0
  val_fraction: 0.1
trainer:
  default_root_dir: runs
