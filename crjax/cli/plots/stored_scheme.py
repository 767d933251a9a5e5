"""The scheme of a stored run."""

import re
from typing import Any

import numpy as np

from crjax.cli.config.schema import SchemeConfig
from crjax.cli.config.schemes import scheme_from
from crjax.coding.code_interface import Code
from crjax.coding.parent_codes import CODES
from crjax.errors import InputError
from crjax.runs.stored_run import StoredRun
from crjax.schemes import Scheme


class _StoredCode(Code):
    """A custom code as a manifest records it, so that no code of the user's has to run."""

    def __init__(self, manifest: dict[str, Any]) -> None:
        self._block, self.exact = manifest["scheme"]["code"], manifest["exact"]
        self._matrices = {len(matrix): matrix for matrix in manifest["code_matrices"]}

    def matrix(self, children: int) -> np.ndarray:
        return np.array(self._matrices[children])

    def __repr__(self) -> str:
        arguments = (f"{key}={value!r}" for key, value in self._block.items() if key != "name")
        return f"{re.split('[:.]', self._block['name'])[-1]}({', '.join(arguments)})"


def stored_scheme(run: StoredRun) -> Scheme:
    """The scheme as the run used it. None of the user's code runs."""
    block = run.manifest["scheme"]
    code = block.get("code")
    if isinstance(code, dict):
        block = block | {"code": _StoredCode(run.manifest)}
    elif isinstance(code, str) and code not in CODES:
        raise InputError(f"The manifest in {run.path} has the unknown code {code!r}. Restore it.")
    scheme = scheme_from(SchemeConfig.model_construct(**block))
    return scheme.with_plain_sums() if run.manifest.get("reproducible") else scheme
