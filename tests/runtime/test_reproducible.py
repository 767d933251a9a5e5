"""`reproducible`: the same bits, however a gradient comes about."""

import json
import random

import numpy as np
import pytest
from cases import bits, draw_case, plain_jax, summing, worst_error
from processes import CRJAX, manifest, run, run_program
from references import full_batch, network, problem, relative_error

import crjax
from crjax.cli.main import main

ALONE = crjax.MasterWorker(1)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 11))]
)
def test_with_every_other_option(seed, float64):
    case, choose = draw_case(seed), random.Random(seed)
    options = case.options | {"reproducible": True}
    coded = crjax.coded_value_and_grad(case.loss_fn, case.given, summing(case.scheme), **options)
    spare, tree = coded.scheme.stragglers, coded.scheme.tree
    families = filter(None, map(tree.children, range(tree.workers)))
    missing = [rank for family in families for rank in choose.sample(family, spare)]
    found = coded(case.params, missing, case.step, state=case.state)
    assert worst_error(found, plain_jax(case, coded)) <= 1e-9
    alone = crjax.coded_value_and_grad(case.loss_fn, case.data, ALONE, **options)
    assert bits(found) == bits(alone(case.params, step=case.step, state=case.state))


@pytest.mark.slow
def test_float32_on_any_tree_and_closer_than_without():
    params, data = problem(5000)
    data = tuple(column.astype(np.float32) for column in data)

    def gradient(scheme, missing=(), **options):
        coded = crjax.coded_value_and_grad(network, data, scheme, check_loss=False, **options)
        return coded(params, missing)

    alone = gradient(ALONE, reproducible=True)
    assert relative_error(alone, full_batch(network, params, data)) < 1e-6
    for scheme in crjax.CodedReduce(3, 2, 1), crjax.HedgedReduce(3, 2, 1):
        assert bits(gradient(scheme, [1, 7], reproducible=True)) == bits(alone)
    assert bits(gradient(crjax.HedgedReduce(3, 2, 1), [1, 7])) != bits(gradient(ALONE))


@pytest.mark.parametrize(
    ("scheme", "options", "message"),
    [
        (crjax.CodedReduce(code="cyclic"), {}, "does not go with a cyclic code"),
        (crjax.GradientCoding(5, 1, "cyclic"), {}, "does not go with a cyclic code"),
        (crjax.IgnoreStragglers(3), {}, "depends on who was late"),
        (ALONE, {"transport": "mpi4jax"}, "For reproducible, use transport=auto"),
        (ALONE, {"reproducible": "yes"}, "Use True or False"),
    ],
)
def test_refusals(scheme, options, message):
    with pytest.raises(crjax.InputError, match=message):
        crjax.Cluster(lambda w, x: w * x, np.ones(9), scheme, **{"reproducible": True} | options)


@pytest.mark.parametrize(
    ("fanout", "spare", "code"),
    [(3, 1, "auto"), (4, 1, "auto"), (5, 2, "auto"), (4, 3, "repetition"), (3, 0, "cyclic")],
)
def test_every_tree_of_a_heal_has_weights_of_1(fanout, spare, code):
    full = crjax.CodedReduce(fanout, 2, spare, code).with_plain_sums()
    for workers in range(1, full.workers + 1):
        shards = full.over(workers).allocate(1000).values()
        assert {run.weight for shard in shards for run in shard.ranges} == {1}, workers


@pytest.mark.slow
def test_every_scheme_on_real_ranks():
    report = run_program("same_bits.py", ranks=5)
    assert report.pop("halted") and set(report) == {"cr", "hr", "gc", "umw", "rar"}
    assert all(map(all, report.values())), report


@pytest.mark.slow
def test_workers_whose_arithmetic_differs_are_refused():
    output = run_program("other_arithmetic.py", ranks=4)
    assert "another result on rank 2 than on the other workers" in output


@pytest.mark.slow
def test_a_run_resumed_on_other_trees_with_other_threads(tmp_path):
    job = {
        "data": {"name": "synthetic", "rows": 4096, "features": 300},
        "model": "mlp",
        "optimizer": {"name": "adam", "learning_rate": 1e-3},
        "group_size": 1024,  # so large that XLA's sums depend on its threads
        "reproducible": True,
    }
    (config := tmp_path / "job.yaml").write_text(json.dumps(job))

    def go(command, folder, scheme, steps, threads):
        settings = [f"output={tmp_path / folder}", f"scheme={scheme}", f"steps={steps}"]
        run([*CRJAX, command, config, *settings, "resume=true"], env={"PJRT_NPROC": str(threads)})

    go("simulate", "alone", "{name: umw, workers: 1}", 9, 1)
    go("train", "moved", "{name: rar, workers: 2}", 3, 8)
    go("simulate", "moved", "{name: cr, fanout: 3, workers: 7}", 6, 3)
    go("train", "moved", "{name: hr, fanout: 3, workers: 3}", 9, 2)
    alone, moved = (dict(np.load(tmp_path / name / "params.npz")) for name in ("alone", "moved"))
    assert bits(moved) == bits(alone) and manifest(tmp_path / "moved")["reproducible"]
    assert main(["plot", str(tmp_path / "moved")]) == 0
