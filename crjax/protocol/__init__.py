"""The messages between ranks, and the state machines of a round, with no MPI, JAX or clock.

Start with `messages.py`, and then read `coded.py`, which is the paper's CR.Execute.
"""
