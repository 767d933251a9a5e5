"""A run from Python on simulated ranks, which the trainer treats like real ones."""

import numpy as np
import optax
import pytest

import crjax
from crjax.cli.config.schema import validate
from crjax.cli.config.schemes import time_model
from crjax.gradient.problem import Problem
from crjax.runtime.simulated_reducer import SimulatedReducer
from crjax.training.from_python import train_on
from crjax.training.options import RunOptions


def test_a_callback_replaces_the_data_of_a_simulated_run():
    problem = Problem(lambda w, x: (w - x) ** 2, np.arange(5.0), crjax.CodedReduce(2, 1, 1))
    reducer = SimulatedReducer(problem, time_model(validate({"data": "digits", "model": "mlp"}), 2))
    options = RunOptions(
        steps=2,
        epochs=None,
        start=None,
        output=None,
        resume=False,
        checkpoint_every=0,
        evaluate_every=1,
        tensorboard=False,
    )

    def callback(metrics, params):
        reducer.problem = problem.changed(data=np.ones(3))

    result = train_on(
        reducer, 0.0, optax.sgd(0.5), options, validation=np.zeros(2), callback=callback
    )
    assert result.params == pytest.approx(1)
    assert [line["validation_loss"] for line in result.metrics] == pytest.approx([4, 1])
