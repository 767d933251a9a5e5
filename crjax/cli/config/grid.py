"""The combinations of a sweep, from overrides that list several values."""

import hashlib
import itertools
import math
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from crjax.cli.config.overrides import parse_override
from crjax.errors import InputError

MOST_RUNS = 1000
_LONGEST_NAME = 120
_TOKEN = re.compile(r"""(?<![^\s,:\[{])(?:"(?:\\.|[^"\\])*"|'[^']*')|.""", re.DOTALL)


class Combination(NamedTuple):
    """One run of a sweep."""

    swept: dict[str, str]
    """The text of each key that has several values."""
    overrides: list[str]

    @property
    def settings(self) -> dict[str, str]:
        """The text of every key that is given."""
        return self.swept | dict(override.split("=", 1) for override in self.overrides)

    @property
    def label(self) -> str:
        return ", ".join(f"{key}={text}" for key, text in self.swept.items()) or "the config"

    @property
    def name(self) -> str:
        """The name of its folder. A hash keeps names apart that had to be changed."""
        whole = ",".join(f"{key}={text}" for key, text in self.swept.items()) or "run"
        safe = re.sub(r"[^a-z0-9_.,=+-]+", "_", whole.lower())[:_LONGEST_NAME]
        digest = hashlib.sha256(ascii(whole).encode()).hexdigest()[:8]
        return safe if safe == whole else f"{safe}-{digest}"

    def is_same(self, earlier: "Combination") -> bool:
        """Whether the two agree in every key that either sweeps, and there is such a key."""
        keys, ours, theirs = {*self.swept, *earlier.swept}, self.settings, earlier.settings
        return bool(keys) and all(ours.get(key) == theirs.get(key) for key in keys)

    def also_sweeping(self, keys: Collection[str]) -> "Combination":
        """This run in a sweep in which these keys have several values too."""
        given = self.settings
        return self._replace(swept=self.swept | {key: given[key] for key in given if key in keys})


def combinations(overrides: Sequence[str]) -> list[Combination]:
    """Every combination of the values in overrides such as `seed=0,1,2`."""
    choices: dict[str, list[str]] = {}
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"{override!r} has no values. Write key=1,2, as in seed=0,1,2.")
        if key in choices:
            raise InputError(f"{key} is given twice. List its values once, as in {key}=1,2.")
        choices[key] = [text] if key == "output" or len(text) < 2 else _split(text)
    # Counted first, since parsing thousands of values takes long.
    runs = math.prod(map(len, choices.values()))
    if runs > MOST_RUNS:
        raise InputError(
            f"These values make {runs:,} runs, and the limit is {MOST_RUNS:,}. List fewer, or "
            "split the sweep."
        )
    for key, texts in choices.items():
        values = [parse_override(f"{key}={text}")[1] for text in texts]
        if len(texts) > 1 and ("" in texts or len(set(map(repr, values))) < len(values)):
            raise InputError(f"{key} has an empty value, or one value twice. List each once.")
        for inner in choices:
            if len(texts) > 1 and any(_sets(key, value, inner) for value in values):
                raise InputError(f"{inner} would replace a part of the swept {key}. Keep one.")
    chosen = (
        dict(zip(choices, texts, strict=True)) for texts in itertools.product(*choices.values())
    )
    return [
        Combination(
            swept={key: text for key, text in settings.items() if len(choices[key]) > 1},
            overrides=[f"{key}={text}" for key, text in settings.items()],
        )
        for settings in chosen
    ]


def _sets(key: str, value: object, inner: str) -> bool:
    """Whether the override of `key` with `value` also decides the other key `inner`."""
    if not inner.startswith(f"{key}.") or value is None:
        return False
    part = inner.removeprefix(f"{key}.").split(".")[0]
    block = {"name": value} if isinstance(value, str) else value
    if not isinstance(block, dict):
        return True
    return part in block and (
        f"{key}.{part}" == inner or _sets(f"{key}.{part}", block[part], inner)
    )


def _split(text: str) -> list[str]:
    """The parts between those commas that are outside brackets and quotes."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]
