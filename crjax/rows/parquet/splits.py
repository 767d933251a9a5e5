"""The splits of a Parquet folder, recognized by the names that Hugging Face's `datasets` uses."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from crjax.errors import InputError, suggestion
from crjax.rows.file_listing import NUMBERING, DataFiles

TRAIN, VALIDATION, TEST, ALL = "train", "validation", "test", "all"
SPLIT_KEY = "split"
"""Folders named as in `split=train` are splits, and not the values of a column."""
_ROLES = {
    **dict.fromkeys(("train", "training"), TRAIN),
    **dict.fromkeys(("validation", "valid", "val", "dev"), VALIDATION),
    **dict.fromkeys(("test", "testing", "eval", "evaluation"), TEST),
}
_SHARD = re.compile(r"(.+)-\d{5}-of-\d{5}")


class FolderSplits:
    """A folder's Parquet files by split. A folder whose names show no split is one training split.

    A split's role is training, validation or test. `dev` and `test_matched`, for example, are
    splits with the last two roles, and `unsupervised` has none.
    """

    def __init__(self, files: DataFiles) -> None:
        self.root, self._all = files.root, files.parquet
        # What all paths share, such as `training_data/`, says nothing about any one file.
        shared = os.path.commonpath([file.parent for file in self._all])
        names = [_split_name(file.relative_to(shared)) for file in self._all]
        if not any(map(_role, names)):
            names = [TRAIN] * len(names)
        self._files: dict[str, list[Path]] = {}
        for name, file in zip(names, self._all, strict=True):
            self._files.setdefault(name, []).append(file)

    @property
    def names(self) -> list[str]:
        return list(self._files)

    def find(self, name: str) -> str | None:
        """The split of this name, or else the only one with the role that the name stands for."""
        if name in self._files:
            return name
        role = _ROLES.get(name.lower())
        found = [other for other in self._files if role and _role(other) == role]
        return found[0] if len(found) == 1 else None

    def training(self) -> str:
        """The split that is read unless another is named."""
        if len(self._files) == 1:
            return self.names[0]
        name = self.find(TRAIN)
        # Beside car.parquet and bus.parquet, train.parquet is probably not a split.
        is_certain = any(_role(other) in (VALIDATION, TEST) for other in self._files) or all(
            _SHARD.match(file.stem) for file in self._all
        )
        if name is None or not is_certain:
            raise InputError(
                f"By their names, the files in {self.root} are the splits "
                f"{', '.join(self.names[:10])}, and it is not clear which to train on. Put the "
                "training files in a folder of their own, or use crjax.Source(folder, split=...) "
                f"with one of these names, or with {ALL!r} for every file."
            )
        return name

    def files(self, name: str | None = None) -> list[Path]:
        """The files of one split, which by default is the training split."""
        if name is None:
            return self._files[self.training()]
        if found := self.find(name):
            return self._files[found]
        if name == ALL:
            return self._all
        raise InputError(f"{self.root} has no split {name!r}. {suggestion(name, self._files)}")


def names_splits(values: Sequence[str | None]) -> bool:
    """Whether these values of the partition key `split` are the names of splits."""
    return any(value and _role(value) for value in values)


def _split_name(path: Path) -> str:
    """The split that a file's path suggests. A folder's name counts before the file's own."""
    folders = []
    for part in path.parts[:-1]:
        key, equals, value = part.partition("=")
        if not equals or key == SPLIT_KEY:
            folders.append(value or key)
    shard = _SHARD.match(path.stem)
    for folder in folders:
        if role := _role(folder):
            return role if _is_numbered_role(folder) else folder
    if role := _role(shard[1] if shard else path.stem):
        return shard[1] if shard and not _is_numbered_role(shard[1]) else role
    if shard and not folders:
        return shard[1]
    return folders[0] if folders else NUMBERING.sub("", path.stem) or path.stem


def _is_numbered_role(name: str) -> bool:
    """Whether `name` is only a role and perhaps a number, as `dev` and `train_2` are."""
    return NUMBERING.sub("", name).lower() in _ROLES


def _role(name: str) -> str | None:
    """The role of the last word in `name` that has one, as in `blood_test_train`."""
    words = (word.rstrip("0123456789") for word in re.split(r"[-_. ]", name.lower())[::-1])
    return next((_ROLES[word] for word in words if word in _ROLES), None)
