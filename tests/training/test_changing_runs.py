"""Runs that a callback changes, or that continue with something else, on real ranks."""

import os
import shutil
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from processes import manifest, metrics
from references import relative_error

import crjax

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
CODED, ALLREDUCE = crjax.CodedReduce(3, 1, 1), crjax.AllReduce(3)
SCHEMES = [crjax.HedgedReduce(3, 1), ALLREDUCE]
SGD, ONES, FORTY = optax.sgd(0.25), np.ones(6), np.arange(40.0)


def square(w, x):
    return (w - x) ** 2


def square_of_dict(params, x):
    return (params["w"] - x) ** 2


class SlowRows:
    """Validation rows that take longer than a step."""

    def __len__(self):
        return 4

    def __getitem__(self, row):
        time.sleep(0.02)
        return 5.0


@pytest.fixture(scope="module")
def ranks():
    with crjax.Cluster(square, ONES, CODED, timeout_seconds=60) as cluster:
        yield cluster


@pytest.fixture
def cluster(ranks):
    options = {"batch_size": None, "has_aux": False, "group_size": None, "frozen": None}
    ranks.use(square, ONES, CODED, **options, sampling="epochs", delays=None)
    return ranks


def column(result, key):
    return [line[key] for line in result.metrics]


def at_step(step, action):
    return lambda metrics, params: action() if metrics["step"] == step else None


def stop():
    raise crjax.Stop


@pytest.mark.parametrize("changed", ["data", "frozen"])
def test_a_line_search_sees_what_a_callback_changes(cluster, changed):
    cluster.use(lambda w, x, frozen: (w - frozen * x) ** 2, frozen=1.0)
    change = {"data": 10 * ONES} if changed == "data" else {"frozen": 10.0}
    callback = at_step(2, lambda: cluster.use(**change))
    result = cluster.train(0.0, optax.lbfgs(), 4, callback=callback)
    assert column(result, "loss")[2:] == pytest.approx([0, 81], abs=1e-4)


def clip(metrics, params):
    params["w"] = np.minimum(params["w"], 1)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("validates", [False, True])
def test_a_callbacks_edit_of_the_parameters_takes_effect(cluster, scheme, validates):
    cluster.use(square_of_dict, 5 * ONES, scheme)
    validation = crjax.Source(SlowRows()) if validates else None
    result = cluster.train({"w": 0.0}, SGD, 4, callback=clip, validation=validation)
    assert column(result, "loss") == pytest.approx([25, 16, 16, 16]) and result.params["w"] == 1


def test_an_edit_before_stop_is_in_the_result_and_the_checkpoint(cluster, tmp_path):
    cluster.use(square_of_dict, 5 * ONES)
    stopped = cluster.train(
        {"w": 0.0}, SGD, 4, callback=lambda *given: (clip(*given), stop()), output=tmp_path
    )
    resumed = cluster.train({"w": 0.0}, SGD, 2, output=tmp_path, resume=True)
    assert stopped.params["w"] == 1 and column(resumed, "loss") == pytest.approx([16])


def test_allreduce_sees_an_edit_by_update_state(cluster):
    cluster.use(square_of_dict, 5 * ONES, ALLREDUCE)
    options = {"state": 0, "update_state": lambda state, params, aux: clip(None, params) or state}
    result = cluster.train({"w": 0.0}, SGD, 4, **options)
    assert column(result, "loss") == pytest.approx([25, 16, 16, 16])


class Scalar(nnx.Module):
    def __init__(self):
        self.w, self.dropout = nnx.Param(jnp.zeros(())), nnx.Dropout(0.5, rngs=nnx.Rngs(0))


def test_of_an_nnx_model_only_edits_of_the_trained_parameters_count(cluster):
    def callback(metrics, model):
        model.dropout(jnp.ones(3))
        model.eval()
        model.w[...] = jnp.minimum(model.w[...], 1)

    cluster.use(lambda model, x: (model.w - x) ** 2, 5 * ONES, ALLREDUCE)
    result = cluster.train(Scalar(), SGD, 4, callback=callback)
    assert column(result, "loss") == pytest.approx([25, 16, 16, 16])
    assert not result.params.dropout.deterministic


@pytest.mark.parametrize(
    ("edit", "optimizer", "message"),
    [
        ({"w": np.ones(2)}, SGD, r"parameter w the shape \(2,\)"),
        ({"w": "text"}, SGD, "parameter w a str"),
        ({"b": 1.0}, SGD, "adds or removes the parameter b"),
        ({"w": 1.0}, optax.contrib.schedule_free_sgd(0.1), "schedule-free"),
    ],
)
def test_edits_that_cannot_be_used(cluster, edit, optimizer, message):
    cluster.use(square_of_dict)
    with pytest.raises(crjax.InputError, match=message):
        cluster.train({"w": 0.0}, optimizer, 2, callback=lambda _, params: params.update(edit))


@pytest.mark.parametrize("update_state", [None, lambda state, params, aux: state])
def test_a_callbacks_edit_of_the_state_counts_from_the_next_step(cluster, update_state, tmp_path):
    state = {"shift": np.zeros(())}

    def callback(metrics, params):
        state["shift"] += 1

    cluster.use(lambda w, x, state: w * x + state["shift"])
    options = {"state": state, "update_state": update_state, "validation": crjax.Source(SlowRows())}
    options |= {"output": tmp_path, "checkpoint_every": 3}
    result = cluster.train(0.0, optax.sgd(0.0), 4, callback=callback, **options)
    assert column(result, "loss") == pytest.approx([0, 1, 2, 3])
    shutil.rmtree(tmp_path / "checkpoints" / "4")
    (tmp_path / "params.npz").unlink()
    saved = crjax.load_run(tmp_path)
    assert (saved.step, saved.state["shift"]) == (3, 3)


def use_rows_as_aux(cluster, scheme=CODED, **options):
    """Each step's aux then tells which rows the workers used."""

    def loss_fn(w, x):
        return square(w, x), jax.nn.one_hot(x.astype(int), 40)

    cluster.use(loss_fn, FORTY, scheme, has_aux=True, batch_size=10, **options)


def rows_used(lines):
    return [np.flatnonzero(np.array(line["aux"]) > 1e-3).tolist() for line in lines]


def assert_whole_epochs(cluster, lines, epochs):
    assert [line["epoch"] for line in lines] == epochs
    assert rows_used(lines) == [cluster.rows(line["step"]).tolist() for line in lines]
    for epoch in set(epochs):
        batches = rows_used(line for line in lines if line["epoch"] == epoch)
        assert sorted(row for batch in batches for row in batch) == [*range(40)]


@pytest.mark.parametrize("way", ["resume", "result", "folder"])
def test_epochs_continue_with_another_batch_size(cluster, way, tmp_path):
    use_rows_as_aux(cluster)
    first = cluster.train(0.0, SGD, epochs=2, output=tmp_path)
    cluster.use(batch_size=20)
    ways = {
        "resume": {"output": tmp_path, "resume": True},
        "result": {"start": first},
        "folder": {"start": tmp_path},
    }
    result = cluster.train(first.params, SGD, epochs=4, **ways[way])
    assert column(result, "step") == [8, 9, 10, 11]
    assert_whole_epochs(cluster, result.metrics, [2, 2, 3, 3])
    assert_whole_epochs(cluster, cluster.train(0.0, SGD, epochs=5).metrics, sorted([*range(5)] * 2))


@pytest.mark.parametrize(("scheme", "group_size"), [(ALLREDUCE, None), (SCHEMES[0], 5)], ids=repr)
def test_a_callback_changes_the_batch_size_between_epochs(cluster, scheme, group_size):
    use_rows_as_aux(cluster, scheme, group_size=group_size)
    callback = at_step(3, lambda: cluster.use(batch_size=15))
    options = {"validation": FORTY, "evaluate_every": 0}
    result = cluster.train(0.0, SGD, epochs=3, callback=callback, **options)
    assert_whole_epochs(cluster, result.metrics[4:], [1, 1, 1, 2, 2, 2])
    assert [line["step"] for line in result.metrics if "validation_loss" in line] == [3, 6, 9]
    w = 0.0
    for rows in rows_used(result.metrics):
        w -= 0.25 * 2 * (w - np.mean(rows))
    assert result.params == pytest.approx(w, 1e-5)


def test_a_change_in_the_middle_of_an_epoch_begins_it_again(cluster):
    use_rows_as_aux(cluster)
    first = cluster.train(0.0, SGD, epochs=2, callback=at_step(5, stop))
    with pytest.warns(UserWarning, match="Step 6 is in the middle.*batch_size=10"):
        changed = cluster.train(
            0.0, SGD, epochs=2, callback=at_step(5, lambda: cluster.use(batch_size=20))
        )
    assert_whole_epochs(cluster, changed.metrics[6:], [1, 1])
    with pytest.warns(UserWarning, match="Step 6 is in the middle.*batch_size=10"):
        started = cluster.train(first.params, SGD, epochs=2, start=first)
    assert started.params == pytest.approx(changed.params) and started.step == changed.step == 8


def test_a_callback_changes_the_number_of_rows(cluster):
    cluster.use(data=FORTY, batch_size=10)
    callback = at_step(3, lambda: cluster.use(data=FORTY[:20]))
    result = cluster.train(0.0, SGD, epochs=3, callback=callback)
    assert column(result, "epoch") == [0, 0, 0, 0, 1, 1, 2, 2]


def test_checkpoints_on_both_sides_of_a_change_resume(cluster, tmp_path):
    use_rows_as_aux(cluster)
    options = {"output": tmp_path, "resume": True, "checkpoint_every": 3}
    cluster.train(0.0, SGD, 3, **options)
    cluster.train(0.0, SGD, 5, callback=at_step(3, lambda: cluster.use(batch_size=15)), **options)
    assert [entry["step"] for entry in manifest(tmp_path)["epoch_history"]] == [0, 4]
    copy = shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-copy"))
    cluster.train(0.0, SGD, epochs=2, **options)
    assert_whole_epochs(cluster, metrics(tmp_path)[4:], [1, 1, 1])

    shutil.rmtree(copy / "checkpoints" / "5")
    with pytest.raises(crjax.InputError, match=r"Step 3 is in the middle.*batch_size=10"):
        cluster.train(0.0, SGD, epochs=2, output=copy, resume=True)
    cluster.use(batch_size=10)
    cluster.train(0.0, SGD, epochs=2, output=copy, resume=True)
    assert_whole_epochs(cluster, metrics(copy), [0] * 4 + [1] * 4)
    assert len(manifest(copy)["epoch_history"]) == 1


@pytest.mark.parametrize("scheme", [crjax.MasterWorker(3), ALLREDUCE], ids=repr)
def test_moments_that_are_wider_than_the_parameters_resume_bitwise(cluster, scheme, tmp_path):
    widen = optax.stateless(lambda grads, _: optax.tree.cast(grads, jnp.float32))
    optimizer, start = optax.chain(widen, optax.adam(0.1)), jnp.zeros((), jnp.bfloat16)
    cluster.use(data=np.linspace(1, 2, 6), scheme=scheme)
    straight = cluster.train(start, optimizer, 6)
    cluster.train(start, optimizer, 3, output=tmp_path)
    resumed = cluster.train(start, optimizer, 6, output=tmp_path, resume=True)
    ends = [(result.params, result.optimizer_state) for result in (resumed, straight)]
    assert jax.tree.all(jax.tree.map(np.array_equal, *ends))


def test_resuming_refuses_another_dtype_and_starting_converts_it(cluster, tmp_path):
    cluster.train(0.0, SGD, 2, output=tmp_path)
    half = jnp.zeros((), jnp.bfloat16)
    with pytest.raises(crjax.InputError, match="params in float32, and the given one is bfloat16"):
        cluster.train(half, SGD, 4, output=tmp_path, resume=True)
    result = cluster.train(half, SGD, 4, start=tmp_path)
    assert (result.params.dtype, result.params) == (jnp.bfloat16, 0.9375)


@pytest.mark.parametrize("stops_at", [3, 5], ids=["as it changes", "later"])
def test_a_run_resumes_only_with_the_data_that_was_in_use(cluster, tmp_path, stops_at):
    shards = [ONES, 2 * ONES, 3 * ONES]

    def next_shard(metrics, params):
        if metrics["step"] % 4 == 3:
            cluster.use(data=shards[metrics["step"] // 4 + 1])
        if metrics["step"] == stop_at:
            stop()

    options, stop_at = {"callback": next_shard, "output": tmp_path, "resume": True}, stops_at
    cluster.train(0.0, SGD, 10, **options)
    cluster.use(data=shards[0])
    with pytest.raises(crjax.InputError, match="other data"):
        cluster.train(0.0, SGD, 10, **options)
    cluster.use(data=shards[1])
    resumed, stop_at = cluster.train(0.0, SGD, 10, **options), None
    cluster.use(data=shards[0])
    assert resumed.params == pytest.approx(cluster.train(0.0, SGD, 10, callback=next_shard).params)


@pytest.mark.parametrize("sampling", ["random", "epochs"])
def test_the_rows_of_a_step_are_those_that_it_used(cluster, sampling, tmp_path):
    use_rows_as_aux(cluster, sampling=sampling)
    options = {"output": tmp_path, "resume": True}
    cluster.train(0.0, SGD, 6, callback=at_step(3, lambda: cluster.use(batch_size=20)), **options)
    cluster.use(batch_size=8)
    for steps in 6, 7:
        assert [len(cluster.rows(step)) for step in (1, 5, 9)] == [10, 20, 8]
        lines = metrics(tmp_path)
        assert rows_used(lines) == [cluster.rows(line["step"]).tolist() for line in lines]
        assert len(cluster.keys(1)) == len(cluster.groups(1)) == 10
        cluster.train(0.0, SGD, steps + 1, **options)
    aux = cluster.value_and_grad(0.0, 1)[0][1]
    assert rows_used([{"aux": aux}]) == [cluster.rows(1).tolist()]


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_what_is_measured_and_kept(cluster, scheme, tmp_path):
    cluster.use(scheme=scheme)
    options = {"evaluate": lambda w, state: {"miss": abs(w - 0.8)}, "evaluate_every": 1}
    result = cluster.train(
        0.0, SGD, 4, output=tmp_path, keep_best="miss", verify_every=1, **options
    )
    assert column(result, "gradient_norm") == pytest.approx([2, 1, 0.5, 0.25])
    assert max(column(result, "gradient_error")) < 1e-6
    assert crjax.load_run(tmp_path, like=0.0, best=True).params == pytest.approx(0.75)


def two_layers(layers, x):
    return (layers["b"](jnp.tanh(layers["a"](x))) - x[:, ::-1]).sum(1) ** 2


@pytest.mark.parametrize("scheme", [CODED, ALLREDUCE], ids=repr)
def test_layers_that_share_a_kernel_stay_tied(cluster, scheme):
    a, b = (nnx.Linear(2, 2, rngs=nnx.Rngs(seed)) for seed in (0, 1))
    b.kernel, shared = a.kernel, []
    cluster.use(two_layers, np.linspace(-1, 2, 12).reshape(6, 2), scheme)

    def callback(metrics, layers):
        shared.append(layers["a"].kernel is layers["b"].kernel)

    optimizer = optax.adam(0.1)
    found = cluster.train({"a": a, "b": b}, optimizer, 3, callback=callback).params
    assert shared == [True] * 3 and found["a"].kernel is found["b"].kernel
    expected = cluster.train(nnx.Dict(a=a, b=b), optimizer, 3).params
    assert relative_error(found, dict(expected)) < 1e-5


def test_ignore_stragglers_reports_the_whole_batchs_loss_and_aux(cluster):
    late = {"name": "scripted", "events": [{"ranks": [3], "pause": 0.5}]}
    cluster.use(
        lambda w, x: (w * x, 2 * x), np.arange(12.0), crjax.IgnoreStragglers(3, 1), has_aux=True
    )
    cluster.use(delays=late)
    (line,) = cluster.train(1.0, SGD, 1).metrics
    assert (line["loss"], line["aux"], line["partial_loss"]) == pytest.approx((5.5, 11, 3.5))


def test_an_interrupt_leaves_no_partial_value_under_loss(cluster):
    class SlowAtTheRoot(SlowRows):
        root = os.getpid()

        def __getitem__(self, row):
            time.sleep(0.05 * (os.getpid() == self.root))
            return float(row)

    def interrupt_step_13(count, params, aux):  # long after the root has read rows for a check
        if count == 13:
            raise KeyboardInterrupt
        return count + 1

    cluster.use(lambda w, x: w * x, crjax.Source(SlowAtTheRoot()), crjax.IgnoreStragglers(3, 1))
    with pytest.raises(KeyboardInterrupt) as raised:
        cluster.train(1.0, optax.sgd(0.0), 15, state=0, update_state=interrupt_step_13)
    losses = column(raised.value.result, "loss")
    assert np.isnan(losses[-1]) and all(np.isnan(loss) or loss == 1.5 for loss in losses)
    assert np.isfinite(column(raised.value.result, "partial_loss")).all()


def test_a_validation_table_is_matched_by_column_names(cluster):
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame({"x": np.arange(6.0), "y": 3 * np.arange(6.0)})
    cluster.use(lambda w, rows: (w * rows[:, 0] - rows[:, 1]) ** 2, table)
    result = cluster.train(3.0, SGD, 1, validation=table[["y", "x"]])
    assert column(result, "validation_loss") == pytest.approx([0], abs=1e-6)
    with pytest.raises(crjax.InputError, match="lacks 'y'"):
        cluster.train(3.0, SGD, 1, validation=table.rename(columns={"y": "z"}))


def test_a_loss_is_told_that_it_validates(cluster):
    cluster.use(lambda w, x, train: w * x + (10 if train else 20))
    (line,) = cluster.train(0.0, optax.sgd(0.0), 1, validation=ONES).metrics
    assert (line["loss"], line["validation_loss"]) == pytest.approx((10, 20))


def test_a_train_state_is_refused_as_the_parameters(cluster):
    from flax.training.train_state import TrainState

    state = TrainState.create(apply_fn=None, params={"w": jnp.zeros(())}, tx=SGD)
    with pytest.raises(crjax.InputError, match="params is a Flax TrainState"):
        cluster.train(state, optax.adam(0.1), 1)
