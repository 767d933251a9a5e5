"""`crjax train` and `crjax doctor`, as users run them."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from processes import CRJAX, Process, manifest, metrics, run
from references import relative_error

SMALL = ["quickstart", "scheme.fanout=2", "scheme.depth=1", "delays=null"]


def test_the_quickstart(tmp_path):
    (tmp_path / "runs" / "quickstart-1").mkdir(parents=True)  # as if this were the second run
    output = run([*CRJAX, "train", "quickstart"], cwd=tmp_path)
    folder = tmp_path / "runs" / "quickstart-2"
    lines, record = metrics(folder), manifest(folder)
    assert [line["step"] for line in lines] == list(range(100))
    assert lines[-1]["test_accuracy"] >= 0.93
    assert max(line.get("gradient_error", 0) for line in lines) < 1e-5
    assert (record["format"], record["status"], record["transport"]) == (1, "finished", "mpi4jax")
    assert [rank["parent"] for rank in record["ranks"]] == [None, *np.repeat(range(4), 3)]
    assert max(rank["rows"] for rank in record["ranks"]) == 384
    for expected in ("mpi4jax", "test accuracy", "ranks 3, 4, 8", "runs/quickstart-2"):
        assert expected in output


@pytest.mark.slow
def test_under_mpirun_it_equals_a_plain_optax_loop(tmp_path, float64):
    random = np.random.default_rng(0)
    x, y = random.normal(size=(99, 6)), random.integers(2, size=99)
    np.savez(tmp_path / "data.npz", x=x, y=y)
    (tmp_path / "job.yaml").write_text("""
data: {path: data.npz}
model: {name: logistic, l2: 1e-2}
optimizer:
  name: sgd
  momentum: 0.9
  learning_rate: {name: cosine_decay_schedule, init_value: 0.5, decay_steps: 50}
delays: {name: fixed, ranks: [1, 5, 9], seconds: 0.05}
steps: 50
dtype: float64
output: run
""")
    run([*CRJAX, "train", "job.yaml"], cwd=tmp_path, ranks=13)

    def objective(p):
        losses = optax.sigmoid_binary_cross_entropy((x @ p["kernel"] + p["bias"])[:, 0], y)
        return losses.mean() + 0.01 / 2 * jnp.sum(p["kernel"] ** 2)

    optimizer = optax.sgd(optax.cosine_decay_schedule(0.5, 50), momentum=0.9)
    params = {"kernel": jnp.zeros((6, 1)), "bias": jnp.zeros(1)}
    state = optimizer.init(params)
    for line in metrics(tmp_path / "run"):
        loss, grads = jax.value_and_grad(objective)(params)
        assert line["loss"] == pytest.approx(float(loss), rel=1e-9)
        updates, state = optimizer.update(grads, state)
        params = optax.apply_updates(params, updates)
    assert line["step"] == 49
    assert relative_error(dict(np.load(tmp_path / "run" / "params.npz")), params) <= 1e-9


@pytest.mark.slow
def test_a_wrong_number_of_ranks(tmp_path):
    output = run([*CRJAX, "train", "quickstart"], status=2, cwd=tmp_path, ranks=3)
    assert output.count("mpirun -n 13") == 1
    assert "Traceback" not in output


@pytest.mark.slow
def test_a_launcher_from_another_mpi(tmp_path):
    foreign = {"PMI_RANK": "0", "PMI_SIZE": "3"}
    output = run([*CRJAX, "train", *SMALL], status=2, cwd=tmp_path, env=foreign)
    assert "belongs to another MPI" in output


@pytest.mark.slow
def test_ctrl_c_leaves_no_rank(tmp_path):
    with Process([*CRJAX, "train", *SMALL, "steps=1e9", f"output={tmp_path}"]) as process:
        process.until(lambda: metrics(tmp_path))
        process.popen.send_signal(signal.SIGINT)
        assert "Traceback" not in process.finish(status=130, seconds=30)
    assert manifest(tmp_path)["status"] == "interrupted"


@pytest.mark.slow
def test_doctor():
    output = run([*CRJAX, "doctor"])
    assert output.count("2 ranks exchanged a gradient") == 2


@pytest.mark.slow
def test_plan_measures_the_ranks_at_hand():
    slow = "delays={name: shifted_exponential, shift: 1e-4, rate: 1e6, seconds_per_call: 0.02}"
    job = ["quickstart", "scheme.depth=null", slow, "--measure"]
    output = run([*CRJAX, "plan", *job], ranks=3)
    assert "2 workers, 1,438 rows" in output
    shift, call = (float(output.split(x)[1].split(",")[0]) for x in ("shift ", "seconds_per_call "))
    assert shift > 0.8e-4 and call > 0.015  # a busy machine only adds to the injected times
