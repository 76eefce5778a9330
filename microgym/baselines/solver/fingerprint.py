"""Tell when two cvxpy models are the same but for the identity of their variables and inputs."""

import hashlib
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse


class Fingerprint:
    """Models with equal `digest` compile alike, and their `leaves` correspond one to one."""

    def __init__(self, parts: Sequence[cp.Expression | cp.Constraint]) -> None:
        self.leaves: list[cp.Variable | cp.Parameter] = []
        self._hash, self._seen = hashlib.blake2b(), dict[int, int]()
        for part in parts:
            self._add_node(part)
        # cvxpy may order columns by age.
        self._add(np.argsort([leaf.id for leaf in self.leaves]))
        self.digest = self._hash.digest()

    def _add_node(self, node: Any) -> None:
        if id(node) in self._seen:
            self._add(self._seen[id(node)])
            return
        self._seen[id(node)] = len(self._seen)
        self._hash.update(f"{type(node).__name__} {node.shape} {len(node.args)};".encode())
        if isinstance(node, cp.Constant):
            self._add(node.value)
        elif isinstance(node, cp.Variable | cp.Parameter):
            self.leaves.append(node)
            self._add([item for item in node.attributes.items() if item[1] is not False])
        elif data := node.get_data():
            self._add(data[:-1] if isinstance(node, cp.Constraint) else data)  # less its own id
        for argument in node.args:
            self._add_node(argument)

    def _add(self, value: Any) -> None:
        if isinstance(value, np.ndarray):
            self._hash.update(f"{value.dtype.str} {value.shape};".encode() + value.tobytes())
        elif isinstance(value, list | tuple):
            self._hash.update(b"%d items;" % len(value))
            for item in value:
                self._add(item)
        elif sparse.issparse(value):
            columns = value.tocsc()
            self._add((columns.data, columns.indices, columns.indptr))
        elif value is None or isinstance(value, int | float | str | slice | np.generic):
            self._hash.update(f"{value!r};".encode())
        else:
            raise TypeError(f"a model holds a {type(value).__name__}, which has no fingerprint")
