"""The loops behind `lines`.

A vector N has one reading for each component, across that component's line, and then one along
each line. Every reading is standard normal under the model.
"""

from typing import NamedTuple

import numpy as np

from ....models.arrays import Floats, Integers
from ...compiled import kernel, lean_kernel

_FLATTEST = 1e-200


class Geometry(NamedTuple):
    """How the components and lines lie to one another."""

    movers: Floats  # the change in N that raises one reading by 1
    coupling: Floats  # what that change does to every reading
    routes: Integers  # each component's line
    centres: Floats  # of each component's own reading, per unit of √V
    widths: Floats
    log_widths: Floats
    precisions: Floats


@lean_kernel
def place(
    geometry: Geometry,
    normals: Floats,
    first_readings: Floats,
    components: Integers,
    scales: Floats,
    base: Floats,
    readings: Floats,
) -> None:
    """Turn each ±N into R under its component, and give R's readings."""
    movers, coupling = geometry.movers, geometry.coupling
    for row in range(len(base)):
        pair, sign, own = row // 2, 1.0 - 2 * (row % 2), components[row]
        line = len(geometry.routes) + geometry.routes[own]
        along = sign * first_readings[pair, line]
        push = (geometry.widths[own] - 1) * sign * first_readings[pair, own]
        push += geometry.centres[own] / scales[row]
        a, b, c = np.float32(sign), np.float32(along), np.float32(push)
        for i in range(base.shape[1]):
            base[row, i] = a * normals[pair, i] - b * movers[line, i] + c * movers[own, i]
        for k in range(readings.shape[1]):
            moved = push * coupling[own, k] - along * coupling[line, k]
            readings[row, k] = sign * first_readings[pair, k] + moved


@lean_kernel
def log_ratios(
    geometry: Geometry,
    readings: Floats,
    log_mixing_ratios: Floats,
    routes: Integers,
    scales: Floats,
    positions: Floats,
    out: Floats,
) -> None:
    """Each component's log density at the points, over the model's density of their own lines."""
    count, coupling, centres = len(geometry.routes), geometry.coupling, geometry.centres
    log_widths, precisions = geometry.log_widths, geometry.precisions
    for row in range(len(out)):
        line, z, root = count + routes[row], positions[row], 1 / scales[row]
        for k in range(count):
            across = readings[row, k] + z * coupling[line, k]
            standard = (across - centres[k] * root) * precisions[k]
            shift = 0.5 * (across * across - standard * standard) - log_widths[k]
            out[row, k] = shift + log_mixing_ratios[row, k]
        for k in range(count if readings.shape[1] > count + 1 else 0):
            other = count + geometry.routes[k]
            along = readings[row, other] + z * coupling[line, other]
            out[row, k] += 0.5 * (along * along - z * z)


@kernel
def scale_by_slopes(
    derivatives: Floats,
    main: Floats,
    assets: Integers,
    steps: Floats,
    component_routes: Integers,
    routes: Integers,
    ratios: Floats,
) -> None:
    """Multiply each ratio by S's slope on its component's line, over that on the point's."""
    slopes = np.empty(len(assets) + 1)
    for row in range(len(ratios)):
        total = 0.0
        for i in range(len(main)):
            total += derivatives[row, i] * main[i]
        slopes[0] = max(total, _FLATTEST)
        for j in range(len(assets)):
            slopes[j + 1] = max(derivatives[row, assets[j]] * steps[j], _FLATTEST)
        inverse = 1 / slopes[routes[row]]
        for k in range(ratios.shape[1]):
            ratios[row, k] = min(
                ratios[row, k] * min(slopes[component_routes[k]] * inverse, 1e80), 1e250
            )
