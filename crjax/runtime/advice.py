"""What to suggest when a worker's death ends a run."""

from crjax.errors import InputError
from crjax.schemes import Scheme


def survival_advice(scheme: Scheme, survive_crashes: bool = False) -> str:
    """The options that would have let a run under `scheme` go on, as sentences."""
    sentences = []
    if _can_heal(scheme):
        sentences.append("With heal=true, training goes on after any deaths of workers.")
    if survive_crashes:
        sentences.append("A scheme with more stragglers can cover for more dead workers.")
    elif scheme.stragglers:
        sentences.append(
            "With survive_crashes=true, it goes on while the scheme can cover for dead workers."
        )
    return " ".join(sentences or ["To survive that, use the scheme cr or hr with heal=true."])


def _can_heal(scheme: Scheme) -> bool:
    try:
        scheme.over(scheme.workers)
    except InputError:
        return False
    return True
