# The CNN on CIFAR-10, on 156 workers with resiliency 5/12. The paper simulates this one.
data: {name: cifar10, rows: 49920, standardize: true}
model: cnn
optimizer:
  name: sgd
  learning_rate:
    name: piecewise_constant_schedule
    init_value: 0.02
    boundaries_and_scales: {1300: 0.7, 2100: 0.7}
scheme: {name: cr, fanout: 12, depth: 2, stragglers: 5, code: cyclic}
steps: 2500
evaluate_every: 25
delays: {name: shifted_exponential, shift: 5e-5, rate: 2e4}
network: {message_seconds: 0.05}
