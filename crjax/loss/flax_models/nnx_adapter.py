"""Training an NNX model that is passed to `crjax.train` as it is."""

from collections.abc import Callable

from flax import nnx
from flax.nnx.filterlib import Filter

from crjax.errors import InputError
from crjax.loss.flax_models.forward_pass import ForwardPass
from crjax.loss.flax_models.model_loss import loss_of_arrays
from crjax.loss.flax_models.nnx_models import split_nnx, trained_part
from crjax.loss.flax_models.split_model import with_next_statistics
from crjax.loss.inputs import Arguments, UserAndModel
from crjax.loss.problem import Problem, new_version_number
from crjax.pytrees import PyTree


class NnxAdapter:
    """The `training.adapters.ModelAdapter` for an NNX model. Its state is a `UserAndModel`."""

    def __init__(
        self, problem: Problem, model: nnx.Module, *, state: PyTree = None, trainable: Filter = None
    ) -> None:
        self._given_model, self._given_state, self._trainable = model, state, trainable
        forward = self._forward_pass(problem)
        self._draws, self._changes, self._traced_for = forward.draws(), forward.changes(), problem
        self._split = split_nnx(
            model,
            trainable=trainable,
            with_statistics=bool(problem.group_size),
            as_arguments=forward.as_arguments,
            changes=self._changes,
        )
        self.params: PyTree = self._split.arguments.params
        self.state: PyTree = UserAndModel(own=state, model=self._split.arguments.state)
        self._version = new_version_number()

    def adapt(self, problem: Problem) -> Problem:
        if problem is not self._traced_for:  # a callback may have set another loss
            forward = self._forward_pass(problem)
            for before, now in zip(self._changes, forward.changes(), strict=True):
                if names := now - before:
                    raise InputError(
                        f"The new loss changes {min(names)} of the model, which the run's first "
                        "loss did not. Continue with it in another train, with start=result."
                    )
            self._draws, self._traced_for = forward.draws(), problem
        return problem.wrapped(
            loss_fn=loss_of_arrays(problem.loss, self._split, draws=self._draws),
            frozen=UserAndModel(own=problem.frozen, model=self._split.arguments.frozen),
            wrapper=self._version,
        )

    def model(self, params: PyTree, state: UserAndModel) -> PyTree:
        arguments = self._split.arguments._replace(params=params, state=state.model)
        return self._split.bind(arguments, None, True).model

    def params_of(self, model: nnx.Module) -> PyTree:
        return trained_part(model, self._trainable)

    def values_of(self, model: nnx.Module) -> PyTree:
        return nnx.state(model, nnx.Not((nnx.RngState, nnx.Intermediate, nnx.Cache)))

    def user_part(self, state: UserAndModel) -> PyTree:
        return state.own

    def next_state(
        self,
        update_state: Callable[[PyTree, PyTree, PyTree], PyTree] | None,
        state: UserAndModel,
        params: PyTree,
        aux: UserAndModel,
    ) -> UserAndModel:
        state = with_next_statistics(state, params, aux)
        if update_state:
            state = state._replace(own=update_state(state.own, self.model(params, state), aux.own))
        return state

    def _forward_pass(self, problem: Problem) -> ForwardPass:
        model, state = self._given_model, self._given_state
        data = problem.arrays_for(model, state).tree
        arguments = Arguments(model, state=problem.sent(state), frozen=problem.frozen)
        return ForwardPass(problem.loss, arguments, data)
