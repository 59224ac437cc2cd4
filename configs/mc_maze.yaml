# hsde fit --config configs/mc_maze.yaml --data.path trial_748_data.csv
# The paper's reach with the default filter, in 10 ms bins. Add `--data.bin_size 0.001` for its own resolution.
# The recording is Churchland and Kaufman's MC_Maze (DANDI 000128). The paper's authors publish this trial as
# Dataset/trial_748_data.csv in https://github.com/MaryamOstadsharif/HiSDE.
data:
  path: trial_748_data.csv
  bin_size: 0.01
  min_spikes: 6
model:
  manifold: flat
  dynamics: linear
  gains: fixed
  latent_dim: 3
  head: poisson
