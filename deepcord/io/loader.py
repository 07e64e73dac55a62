"""From paths to a graph."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path

from deepcord.errors import InputError
from deepcord.graph import FactorGraph
from deepcord.io.g2o_reader import read_g2o
from deepcord.io.jrl import is_jrl, read_jrl
from deepcord.io.merge import merge
from deepcord.io.text import read_text


def load(
    source: str | PathLike[str] | Iterable[str | PathLike[str]], *, ignore_priors: bool = False
) -> FactorGraph:
    """Read a g2o file, several files, or the `.g2o` files of a folder, as one graph.

    Symbol keys name the robots. With plain ids, each of several files is one robot. Whatever was
    left out or assumed is listed in the graph's `warnings`.
    """
    given = [source] if isinstance(source, str | PathLike) else list(source)
    if not given:
        raise InputError("no file was given. Name at least one.")
    paths = [file for path in given for file in _files(Path(path))]
    texts = map(read_text, paths)
    parts = [read_jrl(text) if is_jrl(text) else [read_g2o(text)] for text in texts]
    return merge([records for part in parts for records in part], ignore_priors)


def _files(path: Path) -> list[Path]:
    try:
        if not path.is_dir():
            return [path]
        visible = [file for file in path.iterdir() if not file.name.startswith(".")]
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if files := sorted(file for file in visible if file.suffix.lower() == ".g2o"):
        return files
    raise InputError(f"{path} holds no .g2o file. Name the files themselves.")
