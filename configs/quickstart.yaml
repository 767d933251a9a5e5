# The paper's example tree: a root, 3 workers below it, and 3 more below each of those.
data:
  name: digits
  standardize: true
  test_fraction: 0.2
model:
  name: mlp
  l2: 0.001
optimizer:
  name: adam
  learning_rate: 0.01
scheme:
  name: cr
  fanout: 3
  depth: 2
  stragglers: 1
delays:             # one child under each of the four parents
  name: fixed
  ranks: [3, 4, 8, 12]
  seconds: 0.5
steps: 100
verify_every: 10
