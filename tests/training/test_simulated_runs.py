"""`crjax.simulate`, and the trainer on simulated ranks."""

import numpy as np
import optax
import pytest
from flax import nnx
from processes import manifest

import crjax
from crjax.loss.problem import Problem
from crjax.reducers.simulated import SimulatedReducer
from crjax.simulation.timing import TimeModel
from crjax.training.trainer import Trainer

JOB = lambda w, x: (w - x) ** 2, 0.0, optax.adam(0.1), np.arange(12.0), crjax.CodedReduce(2, 1, 1)


def test_a_callback_replaces_the_data_of_a_simulated_run():
    problem = Problem(lambda w, x: (w - x) ** 2, np.arange(5.0), crjax.CodedReduce(2, 1, 1))
    reducer = SimulatedReducer(problem, TimeModel())

    def callback(metrics, params):
        reducer.problem = problem.changed(data=np.ones(3))

    options = {"steps": 2, "evaluate_every": 1, "validation": np.zeros(2), "callback": callback}
    result = Trainer(reducer, 0.0, optax.sgd(0.5), **options).run()
    assert result.params == pytest.approx(1)
    assert [line["validation_loss"] for line in result.metrics] == pytest.approx([4, 1])


def test_a_callback_changes_neither_the_clock_nor_how_often_a_model_is_traced():
    def simulated(**options):
        traces = []
        job = (
            lambda model, x: traces.append(1) or model(x)[:, 0],
            nnx.Linear(1, 1, rngs=nnx.Rngs(0)),
        )
        delays = {"name": "scripted", "events": [{"ranks": [1], "steps": [0, 1], "pause": 5}]}
        result = crjax.simulate(*job, JOB[2], np.ones((4, 1)), JOB[4], 3, delays=delays, **options)
        return len(traces), [line["used"] for line in result.metrics]

    assert simulated(callback=lambda *_: None) == simulated()


def test_simulate_takes_the_options_of_train_and_continues_a_loaded_run(tmp_path):
    options = {"batch_size": 4, "seed": 3, "heal": True, "transport": "mpi4py"}
    straight = crjax.simulate(*JOB, epochs=2, **options)
    assert [line["epoch"] for line in straight.metrics] == [0, 0, 0, 1, 1, 1]
    assert straight.metrics[-1]["elapsed"] == pytest.approx(6 * 0.05)
    crjax.simulate(*JOB, epochs=1, output=tmp_path, **options)
    assert manifest(tmp_path)["transport"] == "simulated"
    continued = crjax.simulate(*JOB, epochs=2, start=crjax.load_run(tmp_path), **options)
    assert continued.params == straight.params and len(continued.metrics) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batchsize": 4}, "Did you mean batch_size"),
        ({"network": {"message": 1}}, "Did you mean message_seconds"),
        ({"network": {"latency_seconds": -1}}, "network.latency_seconds is -1"),
        ({"network": 0.1}, "network is 0.1.* in Python a dict"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(crjax.InputError, match=message):
        crjax.simulate(*JOB, **options)
