"""`crjax.Collective`: the runtime's `Root` and `Worker`, in a program that every rank runs."""
