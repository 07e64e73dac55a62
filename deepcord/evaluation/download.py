"""Download the standard pose graphs from the repository of SE-Sync."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import pooch

from deepcord.errors import DeepCordError
from deepcord.io.atomic import check_writable

SOURCE = "https://raw.githubusercontent.com/david-m-rosen/SE-Sync/9b631b6/data"
# SHA-256 of each file. None marks one of which we have no copy to compute it from.
CHECKSUMS: Mapping[str, str | None] = {
    "CSAIL.g2o": "66d99ac857a9849d814d214a9ebd0d4876d5d40f0a37be9330c1ff6e6e9daaa6",
    "MIT.g2o": "e5922be0d0689c7a5bc04c58adf3a8e697e240bdd7691cc4218470eaf92956eb",
    "city10000.g2o": "df5988994339e990be198a36e7f640e31a5a1b26df3ed400363fafc49d5ca630",
    "cubicle.g2o": "f7781d485383cec86d47d7650970132c36d6f3a1f4e5d62a49b7f8245c0a6465",
    "intel.g2o": "3e0724c048e0ba524be9dd268a8b78e19a2497043143584cbb61310638b15c4b",
    "kitti_00.g2o": "8a9807f604852a44254910100917918def94d7357748c633e1fd7ce73dd17468",
    "parking-garage.g2o": "3ac0a31bfb601d7455d451e2546655cb5dececf51a7823f57c8a7e0fe1ca6527",
    "smallGrid3D.g2o": "9ea56c2ad1ebcc322560eb2f8d83cb3a60f99e2e2acc35e097b1162cdbafd649",
    "sphere2500.g2o": "104ab57593394f24351d9f692f3b923f8b98fff1eb638c64356cf5049e06cf3c",
    "tinyGrid3D.g2o": "c341eb0d09f7556b337be5a62b9354384885333a25fa718fd699fafb19620493",
    "torus3D.g2o": "1ef8831023b372188d33ca63ce0da079d51df89364df71f2bce1c5c7c69ed5ec",
    "grid3D.g2o": None,
    "rim.g2o": None,
}


def download(folder: Path, source: str, checksums: Mapping[str, str | None]) -> Iterator[str]:
    """Fetch each file that `folder` lacks, and yield a line about every file.

    A file appears whole or not at all, and none is ever replaced, so a second call resumes.

    Raises:
        DeepCordError: after the last file, if any is missing or wrong.
    """
    faults = []
    for name, checksum in checksums.items():
        path = folder / name
        present = path.is_file()
        if not present:
            check_writable(path)
            try:
                pooch.retrieve(f"{source}/{name}", checksum, name, folder)
            except (OSError, ValueError) as error:
                faults.append(f"{name}: {error}")
                continue
        elif checksum not in (None, pooch.file_hash(path)):
            faults.append(f"{name}: its checksum is wrong. Delete it to download it again.")
            continue
        check = "checksum correct" if checksum else "NOT CHECKED: no checksum is known"
        yield f"{name}: {'already here' if present else 'downloaded'}, {check}"
    if faults:
        remedy = (
            "If you are offline, connect and run this again: finished files are kept. Or name a "
            "mirror with --source, or copy the .g2o files of data/ in "
            f"github.com/david-m-rosen/SE-Sync into {folder}."
        )
        count = f"{len(faults)} file(s) are missing or wrong."
        raise DeepCordError("\n".join([count, *faults, remedy]))
