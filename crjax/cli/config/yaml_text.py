"""Reading and writing a config's YAML, with limits that keep a small file from expanding hugely."""

import io
import json
import re
from pathlib import Path

from ruamel.yaml import YAML, YAMLError, events, nodes
from ruamel.yaml.representer import RoundTripRepresenter

from crjax.errors import InputError, printable

MAX_BYTES = 1 << 20
MAX_VALUES = 20_000
MAX_DEPTH = 20
PATH_KEYS = ("output", "start", "data.path", "delays.path")
MARK_KEYS = ("data.separator", "data.decimal")
# Under these keys, `no` and `2024-01-01` are text. A column may also be given by its index.
_TEXT_KEYS = (*PATH_KEYS, *MARK_KEYS, "data.encoding")
_COLUMN_KEYS = ("data.label", "data.ignore", "data.categorical")
# YAML 1.2 reads `no` as text, which is true in Python, so `nesterov: no` would switch it on.
_BOOLEANS = ("true", "yes", "on", "false", "no", "off")
_TAG = "tag:yaml.org,2002:"


def read(path: Path) -> object:
    """The value of a YAML file."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is over 1 MB, too large for a config. Is it the data file?")
    # YAML tells its encodings apart as JSON does. ruamel's own decoding lacks UTF-32, and refuses
    # the bytes of a legacy code page even in a comment.
    text = content.decode(json.detect_encoding(content), "replace")
    text = re.sub(r"\r\n?", "\n", text)
    # Around a key, ruamel takes neither the tabs of editors nor the no-break spaces of web pages.
    text = re.sub(r"(?m)^[ \xa0]+", lambda indent: " " * len(indent[0]), text)
    text = re.sub(r"(?m)^( *[\w-]+)\xa0*:[ \t\xa0]+", r"\1: ", text)
    return parse("\n".join(line.rstrip(" \t\xa0") for line in text.split("\n")), str(path))


def parse(text: str, where: str, key: str = "") -> object:
    """The value of a YAML text. `where` names the text in messages.

    For an override, `key` is the config key that the value belongs to.
    """
    yaml = YAML(typ="safe", pure=True)  # YAML 1.2, in which 1e-3 is a number and 010 is ten
    try:
        _check_size(text, where)
        root = yaml.compose(text)
        if root is None:
            return None
        _check_and_tag(root, key, where)
        return yaml.constructor.construct_document(root)
    except InputError:
        raise
    except (YAMLError, ValueError, TypeError, KeyError, AssertionError) as error:
        if mark := getattr(error, "problem_mark", None):
            where = f"{where}, line {mark.line + 1}"
            if text[mark.index : mark.index + 1] == "\t":
                raise InputError(f"{where} has a tab, which YAML forbids. Use spaces.") from None
        problem = " ".join(str(getattr(error, "problem", None) or error).split())
        raise InputError(f"{where}: {printable(problem, 200)}. Correct the YAML there.") from None


def dump(settings: dict[str, object]) -> str:
    """The settings as a text that `parse` reads back."""
    yaml, text = YAML(), io.StringIO()
    yaml.Representer = _Representer
    yaml.dump(settings, text)
    return text.getvalue()


class _Representer(RoundTripRepresenter):
    """Quotes words such as `no`, which would be read as booleans."""

    def represent_text(self, text: str) -> nodes.ScalarNode:
        style = "'" if text.lower() in _BOOLEANS else None
        return self.represent_scalar(f"{_TAG}str", text, style)


_Representer.add_representer(str, _Representer.represent_text)


def _check_size(text: str, where: str) -> None:
    """Raises as soon as the text has too many values or levels, with its aliases written out."""
    depths: list[int] = []  # of each value so far
    anchors: dict[str | None, list[int]] = {}  # the same for each anchor, counted from its own
    opened: list[tuple[str | None, int]] = []  # each open collection's anchor and place in `depths`
    for event in YAML(typ="safe", pure=True).parse(text):
        at, added = f"{where}, line {event.start_mark.line + 1}", []
        if isinstance(event, events.ScalarEvent):
            added = anchors[event.anchor] = [0] * (1 + len(event.value) // 100)  # by its length
        elif isinstance(event, events.AliasEvent):
            if event.anchor in dict(opened):
                raise InputError(f"{at}: an alias stands inside its own anchor. Write it out.")
            added = anchors.get(event.anchor, [])
        elif isinstance(event, events.CollectionStartEvent):
            opened.append((event.anchor, len(depths)))
            added = [0]
        elif isinstance(event, events.CollectionEndEvent):
            anchor, start = opened.pop()
            anchors[anchor] = [depth - len(opened) for depth in depths[start:]]
        depths += [len(opened) + depth for depth in added]
        if len(opened) + max(added, default=0) > MAX_DEPTH:
            raise InputError(f"{at} is nested over {MAX_DEPTH} levels deep. Flatten it.")
        if len(depths) > MAX_VALUES:
            raise InputError(
                f"{at}: with aliases written out, there are over {MAX_VALUES:,} values. "
                "Keep long lists in a file of their own."
            )


def _check_and_tag(node: nodes.Node, key: str, where: str) -> None:
    """Refuses repeated keys and undecoded bytes, and tags bare words as text or booleans."""
    if isinstance(node, nodes.MappingNode):
        seen: dict[str, int] = {}  # ruamel's own check skips a block that has a merge key, `<<`
        for name, value in node.value:
            word, line = str(name.value), name.start_mark.line + 1
            if word in seen:
                raise InputError(
                    f"{where}, line {line}: duplicate key {printable(word)}, already on line "
                    f"{seen[word]}. Keep one of them."
                )
            seen[word] = line
            _check_and_tag(value, f"{key}.{word}".lstrip("."), where)
    elif isinstance(node, nodes.SequenceNode):
        for item in node.value:
            _check_and_tag(item, key, where)
    elif "\N{REPLACEMENT CHARACTER}" in node.value:
        line = node.start_mark.line + 1
        raise InputError(f"{where}, line {line} is not UTF-8 text. Save the file as UTF-8.")
    elif node.style is None and node.tag != f"{_TAG}null":  # type: ignore[attr-defined]
        if key in _TEXT_KEYS or (key in _COLUMN_KEYS and node.tag != f"{_TAG}int"):
            node.tag = f"{_TAG}str"
        elif node.value.lower() in _BOOLEANS:
            node.tag = f"{_TAG}bool"
