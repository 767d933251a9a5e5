data:
  name: released_job:load
  path:
  label:
  missing: error
  header:
  encoding:
  separator:
  decimal:
  ignore: []
  categorical: []
  rows:
  features:
  classes:
  standardize: false
  test_fraction: 0.0
model:
  name: released_job:Net
  l2: 0.01
loss:
optimizer:
  name: adam
  learning_rate: 0.05
scheme:
  name: gc
  workers: 2
  stragglers: 1
  code: auto
delays:
  name: scripted
  seconds_per_row: 0.01
  rate: 5
network:
  message_seconds: 0.05
  latency_seconds: 0.0
  downlink_seconds: 0.0
steps: 4
sampling:
batch_size: 16
group_size: 8
trainable:
seed: 1
dtype: float32
verify_every: 0
validation:
evaluate_every: 10
checkpoint_every: 100
resume: false
start:
callback:
tensorboard: false
reproducible: false
survive_crashes: false
heal: false
hosts:
timeout_seconds: 600.0
transport: auto
output: sweep/seed=1
