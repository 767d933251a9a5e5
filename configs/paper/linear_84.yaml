# Linear regression on 84 workers, with resiliency 1/4.
data: {name: synthetic, rows: 7644, features: 6500}
model: linear
optimizer: {name: sgd, learning_rate: 0.4}  # the paper gives no rate
scheme: {name: cr, fanout: 4, depth: 3, stragglers: 1, code: cyclic}
steps: 300
# The paper ran this on EC2 and gives no time model for it. This one is its CIFAR-10 model, with
# the message time scaled to 6,501 parameters. On real ranks, `delays=null` injects no delays.
delays: {name: shifted_exponential, shift: 5e-5, rate: 2e4}
network: {message_seconds: 0.0027}
