"""Matching the columns of validation or test rows with those of the training rows."""

from dataclasses import replace

import numpy as np

from crjax.data.table import Table
from crjax.errors import InputError, plain


def with_features_of(training: Table, held_out: Table, name: str, missing: str) -> Table:
    """`held_out` with the one-hot features of `training`, in their order.

    Each table is one-hot encoded by the values that it holds, so the two may differ although
    their columns are the same. A value that training never saw is refused, or with
    `missing="fill"` encoded as zeros, like a missing one.
    """
    wanted, found = training.feature_names, held_out.feature_names
    if wanted is None or found is None or wanted == found:
        return held_out
    one_hot = {x for table in (training, held_out) if table.columns for x in table.columns.one_hot}
    odd = sorted((set(wanted) ^ set(found)) - one_hot)
    if odd or len(set(wanted)) < len(wanted):
        raise InputError(
            f"The features of {name} differ from the training data's in "
            f"{plain(odd[0]) if odd else 'names that occur twice'}. Make the columns alike."
        )
    unseen = sorted(set(found) - set(wanted))
    if unseen and missing != "fill":
        raise InputError(
            f"{name} has {plain(unseen[0])}, a value that no training row has. Encode such values "
            "as zeros with data.missing=fill, or leave the column out with data.ignore."
        )
    features = np.zeros((len(held_out.features), len(wanted)))
    places = {feature: place for place, feature in enumerate(found)}
    for place, feature in enumerate(wanted):
        if feature in places:
            features[:, place] = held_out.features[:, places[feature]]
    notes = [f"zeros for values that training lacks: {plain(', '.join(unseen), 200)}"]
    notes = held_out.notes + (notes if unseen else [])
    return replace(held_out, features=features, feature_names=wanted, notes=notes)
