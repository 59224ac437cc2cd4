# hsde fit --config configs/lorenz.yaml
# The Lorenz system in ten noisy channels, with the default model. The projection and the noise are known.
data:
  simulate: lorenz
  seed: 0
model:
  latent_dim: 3
  head: gaussian
  known_head: true
