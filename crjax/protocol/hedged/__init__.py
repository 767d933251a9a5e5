"""HedgedReduce's protocol, in which the root shares out the work during each round.

The root talks to every worker directly. It keeps a ledger of who computes which blocks
(`ledger.py`), and chooses the routes along which the model and the sums travel (`routes.py`).
Start reading at `root.py` and `worker.py`.
"""
