"""Read g2o and TORO text, which differ only in their tags."""

from collections import Counter

import numpy as np
import torch
from torch import Tensor

from deepcord.costs import cost_of
from deepcord.groups import SE3
from deepcord.io.g2o_factors import FACTOR_TAGS
from deepcord.io.g2o_lines import Lines, sensor_offsets
from deepcord.io.g2o_tags import BY_TAG, Tags
from deepcord.io.records import NeedsFullModelError, Records
from deepcord.io.rows import Rows
from deepcord.io.tagged import split_tag
from deepcord.io.text import Text

_GRAPH_TAGS = {*BY_TAG, *FACTOR_TAGS} - {"BR", "LANDMARK"}


def has_tags(text: Text) -> bool:
    return any(split_tag(line)[0] in _GRAPH_TAGS for line in text.lines)


def read_g2o(text: Text, model: str | None) -> list[Records]:
    """The lines of one group that the chordal model can use. Others are counted in a warning."""
    lines = Lines.of(text, full=False)
    if lines.needs_full and model is None:
        raise NeedsFullModelError(f"{text.path} is for the full model.")
    group, numbers, information = lines.group, [], []
    ends = [np.empty((0, 2), dtype=np.uint64)]
    measurements = [group.identity(0)]
    weights = [torch.empty(0, cost_of(group).weight_count, dtype=torch.float64)]
    vertices = lines.vertices()
    for tag, rows in lines.rows.items():
        if tag == (tags := BY_TAG[tag]).vertex:
            continue
        (poses, matrices, scalars), keys = lines.measured(tag), rows.keys()
        usable = (scalars.isfinite() & (scalars > 0)).all(1).numpy()
        if tag == tags.edge:
            rows.require(keys[:, 0] != keys[:, 1], "the edge joins a node to itself. Remove it.")
            _require_weights(tags, rows, torch.from_numpy(usable), matrices)
        else:
            if group is SE3:
                poses = poses @ group.inverse(sensor_offsets(lines.offsets, rows, 1))
            keys = keys[:, [0, 0]]
            lines.skipped += Counter({f"{tag} on part of a pose": int((~usable).sum())})
        numbers.extend(np.array(rows.numbers)[usable])
        ends.append(keys[usable])
        measurements.append(poses[usable])
        weights.append(scalars[usable])
        if matrices is not None:
            information.append(matrices[usable])
    order = np.argsort(numbers)
    records = Records(
        path=text.path,
        group=group,
        edges=np.concatenate(ends)[order],
        measurements=torch.cat(measurements)[order],
        weights=torch.cat(weights)[order],
        information=torch.cat(information)[order] if information else None,
        vertices=vertices,
        fixed=tuple(lines.fixed),
        warnings=lines.all_warnings(),
        skips_factors=any(tag in FACTOR_TAGS or " " in tag for tag in lines.skipped),
    )
    return [records]


def _require_weights(tags: Tags, rows: Rows, usable: Tensor, information: Tensor | None) -> None:
    if information is None:
        rows.require(usable, "omega is not positive. Correct it or remove the edge.")
        return
    eigenvalues = torch.linalg.eigvalsh(information[~usable])
    partial = torch.zeros_like(usable)
    partial[~usable] = (eigenvalues[:, 0] >= -1e-6 * eigenvalues[:, -1]) & (eigenvalues[:, -1] > 0)
    order = "the upper triangle row by row, translation first"
    if tags.order is not None:
        order = "TORO's order, xx xy yy theta-theta x-theta y-theta"
    rows.require(
        usable | partial,
        "the information on translation or rotation is not positive definite. "
        f"Write {order}, or remove the edge.",
    )
    if partial.any():
        where = f"{rows.text.path}, line {rows.numbers[int(partial.nonzero()[0])]}"
        raise NeedsFullModelError(f"{where}: the edge measures part of a pose. Use --model full.")
