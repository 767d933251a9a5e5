"""Training runs over any reducer, for both `crjax.train` and configs.

A `Trainer` (trainer.py) sets a run up and keeps its folder. Its `TrainingLoop` (loop.py) takes the
steps and calls the callback. A `Stepper` (step.py) takes one step: it asks the reducer for a round,
and applies the optimizer.
"""
