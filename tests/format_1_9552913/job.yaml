data: {name: "released_job:load"}
model: {name: "released_job:Net", l2: 0.01}
optimizer: {name: adam, learning_rate: 0.05}
scheme: {name: gc, workers: 2}
delays: {name: scripted, seconds_per_row: 0.01}
group_size: 8
batch_size: 16
steps: 4
