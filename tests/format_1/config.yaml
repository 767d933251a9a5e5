data:
  name: synthetic
  path:
  label:
  missing: error
  header:
  encoding:
  separator:
  decimal:
  ignore: []
  categorical: []
  rows: 40
  features: 3
  standardize: false
  test_fraction: 0.0
model:
  name: linear
  l2: 0.0
loss:
optimizer:
  name: adam
  learning_rate: 0.1
scheme:
  name: cr
  fanout: 3
  depth: 1
  stragglers: 1
  code: auto
delays:
network:
  message_seconds: 0.05
  latency_seconds: 0.0
steps: 6
batch_size:
seed: 0
dtype: float64
verify_every: 0
evaluate_every: 10
checkpoint_every: 4
resume: false
survive_crashes: false
timeout_seconds: 600.0
transport: auto
output: format_1
