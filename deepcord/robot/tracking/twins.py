"""One measurement that several robots report counts once."""

import numpy as np

from deepcord.costs.kinds import KINDS, POSE
from deepcord.groups import Group
from deepcord.io.repeats import Repeats
from deepcord.robot.arrays import Array, Indices, Keys
from deepcord.robot.keys import owners_of
from deepcord.robot.records.topics import measurement_precision

# In rounding steps of a record: for any value, and for a pose that has been turned round.
_ROUNDED, _TURNED = 2.0, 8.0


def originals(
    group: Group, ends: Keys, kinds: Indices, measurements: Array, information: Array, ids: Keys
) -> Indices:
    """[m] for each shared measurement, the row of its copy with the lowest id."""
    rows, pairs = np.arange(len(ids)), np.sort(ends, axis=1)
    order, authors = np.lexsort(pairs.T), owners_of(ids)
    paired = (pairs[order[1:]] == pairs[order[:-1]]).all(1)
    crowded, earlier = np.union1d(order[1:][paired], order[:-1][paired]), Repeats(group)
    for row in crowded[np.argsort(ids[crowded])].tolist():
        (first, second), kind, measured = ends[row].tolist(), KINDS[kinds[row]], measurements[row]
        steps = _TURNED * np.abs(measured).max() if kind is POSE else _ROUNDED
        error = steps * measurement_precision(information[row])
        copies = earlier.of(kind, (first, second), measured, information[row], absolute=error)
        if copies := [each for each in copies if authors[each] != authors[row]]:
            rows[row] = copies[0]
        else:
            earlier.add(kind, (first, second), measured, information[row], row)
    return rows
