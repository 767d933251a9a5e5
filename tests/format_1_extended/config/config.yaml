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
  l2: 0.0
loss:
optimizer:
  name: released_job:injected_sgd
  learning_rate: 0.1
scheme:
  name: hr
  fanout: 2
  depth: 1
  stragglers: 1
delays:
network:
  message_seconds: 0.05
  latency_seconds: 0.0
  downlink_seconds: 0.0
epochs: 2
sampling: epochs
batch_size: 16
group_size: 8
trainable:
- last
- norm
seed: 0
dtype: float32
verify_every: 0
validation: 0.2
evaluate_every: 10
checkpoint_every: 100
resume: false
start:
callback:
tensorboard: false
reproducible: true
survive_crashes: false
heal: false
timeout_seconds: 600.0
transport: auto
output: config
