# HedgedReduce with two slow workers and one that pauses. Afterwards, `crjax plot` on the run's
# folder draws work.png, which shows how the work moved.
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
  name: hr
  fanout: 3
  depth: 2
  stragglers: 1
delays:
  name: scripted
  seconds_per_row: 8e-4   # a tenth of a second for a worker's share
  events:
    - {ranks: [2], steps: [15, 35], slowdown: 1.5}
    - {ranks: [7], steps: [40, 100], slowdown: 2.0}
    - {ranks: [11], steps: [70, 71], pause: 1.5}
network:                  # for simulate and plan
  message_seconds: 0.0005
steps: 100
verify_every: 10
