# hsde fit --config configs/lorenz.yaml
# The Lorenz system in ten noisy channels, with the default filter. The projection and the noise are known.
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
