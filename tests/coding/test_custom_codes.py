"""A user's `Code` in one process: its gradients, and the errors for what it gets wrong."""

import dataclasses

import numpy as np
import optax
import pytest
from references import full_batch, logistic_rows, problem, relative_error, take
from user_codes import FirstFew, Pairs, Tandon, WrongWithoutFirst, weighted_gradient, weights_of

import crjax


@pytest.mark.parametrize(
    ("scheme", "missing"),
    [
        (crjax.GradientCoding(6, code=Pairs()), [1, 4, 6]),
        (crjax.CodedReduce(3, 2, code=Tandon()), [2, 4, 12]),
        (crjax.CodedReduce(4, workers=8, code=Pairs()), [2, 3, 5]),
    ],
    ids=["gc", "cr", "part full"],
)
def test_an_exact_code_gives_the_full_batch_gradient(float64, scheme, missing):
    params, data = problem(rows=61)
    function = crjax.coded_value_and_grad(logistic_rows, data, scheme)
    assert (
        relative_error(function(params, missing), full_batch(logistic_rows, params, data)) < 1e-12
    )
    assert not set(function.used) & set(missing)
    crjax.testing.assert_exact(logistic_rows, params, data, scheme, patterns=8)


def test_too_many_missing_workers_are_refused():
    scheme = crjax.GradientCoding(4, code=Pairs())
    with pytest.raises(crjax.TooManyStragglers, match=r"code=Pairs\(\)"):
        crjax.coded_value_and_grad(lambda w, x: w * x, np.ones(8), scheme)(1.0, [1, 2])


@pytest.mark.parametrize("batch_size", [None, 17])
def test_an_approximate_code_weights_the_rows_by_its_coefficients(float64, batch_size):
    params, data = problem(rows=50)
    scheme = crjax.CodedReduce(3, 2, code=FirstFew(2, scale=1.5))
    function = crjax.coded_value_and_grad(logistic_rows, data, scheme, batch_size=batch_size)
    _, gradient = function(params, missing=[2, 4], step=3)
    assert function.used == (1, 3, 5, 6, 10, 11, 12)
    rows = function.rows(3)
    weights = weights_of(scheme, 50, function.used, scale=1.5)[rows]
    expected = weighted_gradient(logistic_rows, params, take(data, rows), weights)
    assert relative_error(gradient, expected) < 1e-12
    with pytest.raises(AssertionError, match="is not exact"):
        crjax.testing.assert_exact(logistic_rows, params, data, scheme)


def simulated(code, slowdowns, loss_fn=lambda w, x: w * x, **options):
    delays = {"name": "trace", "seconds_per_row": 0.1, "slowdowns": slowdowns}
    scheme, network = crjax.GradientCoding(4, code=code), {"message_seconds": 0}
    job = loss_fn, 0.0, optax.sgd(1.0), np.arange(8.0), scheme, len(slowdowns)
    return crjax.simulate(*job, delays=delays, network=network, **options)


def test_the_simulator_stops_at_the_count_or_at_the_deadline():
    slowdowns = [[1, 2, 3, 9], [1, 9, 9, np.inf], [9, 9, 9, 9]]
    result = simulated(FirstFew(3, deadline=1.0), slowdowns)
    assert [x["round_seconds"] for x in result.metrics] == pytest.approx([0.6, 1, 1], abs=0.01)
    assert [x["used"] for x in result.metrics] == [[1, 2, 3], [1], []]
    assert [x["decoding_error"] for x in result.metrics] == [0.25, 0.75, 1.0]
    assert result.params == pytest.approx(-(15 + 1) / 8)
    assert result.metrics[1]["loss"] == pytest.approx(-15 / 8 * 3.5)  # over the whole batch


def test_a_weighted_loss_whose_rows_are_all_lost_takes_no_step():
    def loss_fn(w, x):
        return crjax.Weighted(w * x, 1 + x)

    assert simulated(FirstFew(3, deadline=1.0), [[9, 9, 9, 9]], loss_fn).params == 0


def returning(matrix=None, coefficients=None, **attributes):
    methods = {"matrix": lambda self, children: np.eye(children) if matrix is None else matrix}
    if matrix is None:
        methods["decode"] = lambda self, *_: coefficients()
    return type("Mine", (crjax.Code,), methods | attributes)()


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (returning(np.ones((3, 3))), r"shape \(3, 3\).*each of the 4"),
        (returning(np.ones(4)), r"shape \(4,\)"),
        (returning([[1], [1, 2], [1], [1]]), "matrix of numbers"),
        (returning(np.full((4, 1), np.nan)), "not finite"),
        (returning(np.zeros((4, 2))), "none but 0"),
        (returning(np.eye(4)[:, :1] * [1, 0]), "no coefficients even when all 4"),
        (returning(np.eye(4), deadline=-1), "deadline = -1"),
        (returning(np.eye(4), exact="no"), "exact = 'no'"),
        (returning(coefficients=lambda: None), "no coefficients even when all 4"),
        (returning(coefficients=lambda: None, exact=False, deadline=1), "no coefficients even"),
        (returning(coefficients=lambda: [1, 1]), "a number for each of the 4"),
        (returning(coefficients=lambda: [0, np.inf, 1, 1], exact=False), "not finite"),
        (returning(coefficients=lambda: [1, 1, 1, 1], exact=False), "child 0, which has not"),
        (returning(coefficients=lambda: [0, 1, 1, 1]), "part 0 the weight 0"),
        (returning(coefficients=lambda: 1 / 0), "raised ZeroDivisionError"),
    ],
)
def test_a_wrong_code_is_named(code, message):
    with pytest.raises(crjax.InputError, match=rf"The code Mine\(\).*{message}"):
        scheme = crjax.GradientCoding(4, code=code)
        crjax.coded_value_and_grad(lambda w, x: w * x, np.ones(8), scheme)(1.0, missing=[1])


def test_an_exact_code_is_checked_at_every_decoding():
    scheme = crjax.GradientCoding(4, code=WrongWithoutFirst())
    function = crjax.coded_value_and_grad(lambda w, x: w * x, np.ones(8), scheme)
    assert function(1.0)[1] == 1
    with pytest.raises(crjax.RunError, match="gave part 0 the weight 2"):
        function(1.0, missing=[1])
    with pytest.raises(crjax.RunError, match="gave part 0 the weight 2"):
        crjax.testing.assert_exact(lambda w, x: w * x, 1.0, np.ones(8), scheme)
    with pytest.raises(crjax.RunError, match="gave part 0 the weight 2"):
        simulated(WrongWithoutFirst(), [[5, 1, 1, 1]])


def test_an_error_of_one_in_a_hundred_million_is_refused():
    code = returning(coefficients=lambda: [1 + 1e-8, 1])
    with pytest.raises(crjax.InputError, match=r"weight 1\.00000001"):
        crjax.coded_value_and_grad(
            lambda w, x: w * x, np.ones(8), crjax.GradientCoding(2, code=code)
        )(1.0)


def test_reproducible_takes_only_exact_codes_of_zeros_and_ones():
    params, data = problem(rows=64)

    def gradient(scheme, missing=()):
        function = crjax.coded_value_and_grad(logistic_rows, data, scheme, reproducible=True)
        return function(params, missing)[1]["w"].tobytes()

    assert gradient(crjax.GradientCoding(4, code=Pairs()), [1]) == gradient(crjax.MasterWorker(1))
    for code in FirstFew(2), Tandon():
        with pytest.raises(crjax.InputError, match=rf"(?=.*reproducible).*{type(code).__name__}"):
            gradient(crjax.GradientCoding(3, code=code))


def test_a_class_and_heal_are_refused():
    with pytest.raises(crjax.InputError, match=r"Pass an instance: Pairs\(\)"):
        crjax.GradientCoding(4, code=Pairs)
    with pytest.raises(crjax.InputError, match="heal does not go with"):
        crjax.Cluster(
            lambda w, x: w * x, np.ones(8), crjax.CodedReduce(2, 1, code=Pairs()), heal=True
        )


def test_a_frozen_dataclass_is_named_with_its_arguments():
    @dataclasses.dataclass(frozen=True)
    class Copies(crjax.Code):
        copies: int

        def matrix(self, children):
            return np.ones((children, 1))

    block = crjax.GradientCoding(2, code=Copies(2)).to_config()["code"]
    assert block["name"].endswith("Copies") and block["copies"] == 2


@pytest.mark.parametrize("kind", [crjax.CodedReduce, crjax.GradientCoding])
@pytest.mark.parametrize("stragglers", [0, 1])
def test_stragglers_beside_a_code_is_refused(kind, stragglers):
    with pytest.raises(crjax.InputError, match="stragglers has no effect beside the code Pairs"):
        kind(4, stragglers=stragglers, code=Pairs())
