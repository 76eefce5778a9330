"""Small neural networks of one shape, side by side."""

from typing import Any, NamedTuple

import numpy as np

from microgym.compiled.decorators import kernel_part, vectorised_part
from microgym.data.arrays import Floats32, Ints


class Networks(NamedTuple):
    """Two hidden layers of rectified units each. A layer's last row is its bias."""

    inputs: Ints  # (networks, inputs) places among the features
    centre: Floats32  # (networks, inputs)
    gain: Floats32  # likewise
    first: Floats32  # (networks, inputs + 1, width)
    second: Floats32  # (networks, width + 1, width)
    last: Floats32  # (networks, width + 1, outputs)


@vectorised_part
def apply_layer(layer: Any, given: Any, out: Any) -> None:
    """`out` is `given` times the matrix `layer`, plus its last row."""
    n_given, n_out = layer.shape[0] - 1, layer.shape[1]
    for column in range(n_out):
        out[column] = layer[n_given, column]
    for row in range(0, n_given - 3, 4):  # four at once, or storing takes most of the time
        a, b, c, d = given[row], given[row + 1], given[row + 2], given[row + 3]
        of_a, of_b, of_c, of_d = layer[row], layer[row + 1], layer[row + 2], layer[row + 3]
        for column in range(n_out):
            out[column] += a * of_a[column] + b * of_b[column] + c * of_c[column] + d * of_d[column]
    for row in range(n_given - n_given % 4, n_given):
        for column in range(n_out):
            out[column] += given[row] * layer[row, column]


@vectorised_part
def _rectify(values: Floats32, count: int) -> None:
    for at in range(count):
        values[at] = max(values[at], np.float32(0))


@kernel_part
def run(networks: Any, index: int, features: Floats32, scratch: Floats32) -> None:
    """Leave one network's outputs in `scratch[1]`."""
    places, centre, gain = networks.inputs[index], networks.centre[index], networks.gain[index]
    given, out, width = scratch[0], scratch[1], networks.second.shape[2]
    for at in range(len(places)):
        given[at] = (features[np.uint64(places[at])] - centre[at]) * gain[at]
    apply_layer(networks.first[index], given, out)
    _rectify(out, width)
    apply_layer(networks.second[index], out, given)
    _rectify(given, width)
    apply_layer(networks.last[index], given, out)
