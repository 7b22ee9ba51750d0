"""A folder of files as one recording."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from osu_daemon.files._axes import same_axis
from osu_daemon.files._recording import FileError, Recording, check_size, recording


def natural_key(path: Path) -> tuple[list[str | int], str]:
    """Sorts scan2 before scan10."""
    parts = re.split(r"([0-9]+)", path.stem.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name


def read_folder(
    folder: Path, read_file: Callable[[Path], Recording], progress: Callable[[float], None] | None
) -> Recording:
    """The files with the commonest axis. The others are skipped and counted."""
    paths = sorted((path for path in folder.iterdir() if path.is_file()), key=natural_key)
    groups: list[dict[Path, Recording]] = []
    skipped, size = [], 0
    for done, path in enumerate(paths, 1):
        try:
            found = read_file(path)
        except FileError as error:
            skipped.append(str(error))
            continue
        size += found.spectra.size
        check_size(size)
        alike = (g for g in groups if same_axis(next(iter(g.values())).axis, found.axis))
        if (group := next(alike, None)) is None:
            groups.append(group := {})
        group[path] = found
        if progress:
            progress(done / len(paths))
    if not groups:
        raise FileError("it holds no file of spectra" + "".join(f"; {why}" for why in skipped[:1]))
    best = max(groups, key=lambda group: (len(group), len(next(iter(group.values())).axis)))
    skipped += [f"{path}: its axis differs" for g in groups if g is not best for path in g]
    parts = list(best.values())
    warnings = [f"{path.name}: {text}" for path, part in best.items() for text in part.warnings]
    warnings += [f"skipped {len(skipped)} other files, such as {why}" for why in skipped[:1]]

    def joined(name: str) -> np.ndarray | None:
        values = [getattr(part, name) for part in parts]
        fit = all(one is not None and one.shape[1:] == values[0].shape[1:] for one in values)
        return np.concatenate(values) if fit else None

    return recording(
        np.concatenate([part.spectra for part in parts]),
        parts[0].axis,
        parts[0].axis_unit,
        positions=joined("positions"),
        times=joined("times"),
        names=[path.stem for path in best],
        warnings=tuple(warnings),
    )
