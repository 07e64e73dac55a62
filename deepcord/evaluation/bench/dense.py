"""Time and memory of `fuse` with ten times the submaps, at the size that VGGT gives."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory

from deepcord.dense.fusion import fuse
from deepcord.evaluation.bench.timing import Part, Ratio, Record, Stopwatch, resident_bytes
from deepcord.evaluation.table import Table
from deepcord.io.submaps import write_submaps
from deepcord.synthetic.point_maps import FrontEnd
from deepcord.synthetic.room import Recording, room

_FEW, _MANY, _FRAMES, _PIXELS = 10, 100, 16, (392, 518)
_WARM_UP_PIXELS = 24, 32
# The camera is back where it began after so many frames, so no more need rendering.
_RENDERED = 91


def measure(pixels: tuple[int, int] = _PIXELS, counts: tuple[int, int] = (_FEW, _MANY)) -> Part:
    """Each case has a new process, and so a peak of its own."""
    records = []
    with TemporaryDirectory() as temporary:
        _write(warm_up := Path(temporary, "warm_up"), _WARM_UP_PIXELS, counts[0])
        for count in counts:
            _write(folder := Path(temporary, str(count)), pixels, count)
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                records.append(pool.submit(_record, folder, warm_up).result())
    few, many = records
    sizes = f"{many['submaps']} / {few['submaps']} submaps"
    ratios = [
        Ratio(f"Fusing: time, {sizes}", many["seconds"] / few["seconds"], 12),
        Ratio(f"Fusing: peak memory, {sizes}", many["peak_bytes"] / few["peak_bytes"], 2),
    ]
    rows = [
        [
            *(f"{record[key]:,}" for key in ("submaps", "edges", "points")),
            *(f"{record[key]:.1f}" for key in ("placing", "seconds")),
            f"{record['peak_bytes'] / 2**20:.0f}",
        ]
        for record in records
    ]
    columns = ["submaps", "fits", "points in the map", "to place, s", "in all, s", "peak MB"]
    note = (
        f"Three sessions circle a generated room. A submap has {_FRAMES} frames of {pixels[1]} by "
        f"{pixels[0]} pixels, and a loop's image. The time includes reading and writing."
    )
    return Part(records, Table("Dense maps", columns, rows, note), ratios)


def _write(folder: Path, pixels: tuple[int, int], count: int) -> None:
    front_end, (cameras, *images) = FrontEnd(stride=_FRAMES - 1), room(_RENDERED, *pixels, seed=0)
    frames = [frame % _RENDERED for frame in range(count * front_end.stride + 1)]
    points, colors = ([each[frame] for frame in frames] for each in images)
    recording = Recording(cameras[frames], points, colors)  # type: ignore[arg-type]
    write_submaps(folder, front_end.submaps(recording, count, seed=0))


def _record(folder: Path, warm_up: Path) -> Record:
    fuse(warm_up)
    with Stopwatch() as whole:
        with Stopwatch() as placing:
            fused = fuse(folder)
        summary = fused.save(folder / "result")
    return {
        "submaps": summary["poses"],
        "edges": summary["edges"],
        "points": summary["points"],
        "placing": placing.seconds,
        "seconds": whole.seconds,
        "peak_bytes": resident_bytes("VmHWM"),
    }
