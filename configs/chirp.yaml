# hsde fit --config configs/chirp.yaml
# The paper's chirp with the default model. As in the paper, the observation noise is known.
data:
  simulate: chirp
  seed: 0
model:
  latent_dim: 1
  head: gaussian
  known_head: true
