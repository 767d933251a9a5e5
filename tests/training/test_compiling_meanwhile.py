"""The caller's own compiling, which goes on while real workers do theirs."""

import numpy as np
import optax
import pytest

import crjax


@pytest.mark.slow
def test_its_error_reaches_the_user_and_leaves_the_ranks_running():
    x, optimizer = np.ones(8, np.float32), optax.sgd(0.25)
    with crjax.Cluster(lambda w, x: (w - x) ** 2, x, crjax.MasterWorker(1)) as cluster:
        with pytest.raises(crjax.InputError, match="validation"):
            cluster.train(0.0, optimizer, 1, validation=(x, x))
        assert cluster.train(0.0, optimizer, 1).params == pytest.approx(0.5)
