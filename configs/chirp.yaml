# hsde fit --config configs/chirp.yaml
# The paper's chirp with the default filter. As in the paper, the observation noise is known.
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
