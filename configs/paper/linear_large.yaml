# The large linear regression, on 156 workers with resiliency 3/12.
data: {name: synthetic, rows: 32760, features: 5000}  # as in the caption; the text says 500
model: linear
optimizer: {name: sgd, learning_rate: 0.8}  # the paper gives no rate
scheme: {name: cr, fanout: 12, depth: 2, stragglers: 3, code: cyclic}
steps: 50
# The paper ran this on EC2 and gives no time model for it. This one is its CIFAR-10 model, with
# the message time scaled to 5,001 parameters. On real ranks, `delays=null` injects no delays.
delays: {name: shifted_exponential, shift: 5e-5, rate: 2e4}
network: {message_seconds: 0.0021}
