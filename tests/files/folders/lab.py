"""A folder as a lab keeps it."""

import numpy as np

AXIS = 500.5 + 2.0 * np.arange(160)


def line(axis):
    """A band that is five channels wide."""
    return 100 + 1000 * 0.5 ** ((axis - 650.2) / 5) ** 2


SPECTRA = np.random.default_rng(0).normal(np.c_[1:2:9j] * line(AXIS), 2).round(3)


def save(path, spectrum, axis=AXIS, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.c_[axis, spectrum], **{"fmt": "%.3f"} | options)


def messy_folder(folder):
    """It holds each of SPECTRA, in their order, among much else."""
    names = ["s1", "s9", "s10", "s11", "s12", "s13", "s14", "day 2/s1", "day 2/s2"]
    for name, spectrum in zip(names, SPECTRA, strict=True):
        save(folder / f"{name}.txt", spectrum)
    recalibrated = np.random.default_rng(1).normal(1.5 * line(AXIS + 0.4), 0.5)
    save(folder / "s12.txt", recalibrated, AXIS + 0.4)
    save(folder / "s13.txt", SPECTRA[5, :-3], AXIS[:-3])
    for name in ("s1.txt.bak", "~$s1.txt", "s1.txt.filepart", ".sync/s1.txt", "r.pure_spectra.csv"):
        save(folder / name, 2 * SPECTRA[0])
    save(folder / "s1 - Copy.txt", SPECTRA[0])
    save(folder / "backup/first.txt", SPECTRA[0])
    save(folder / "s9_export.csv", SPECTRA[1, ::-1], AXIS[::-1], fmt="%.1f", delimiter=",")
    save(folder / "a silicon wafer.txt", SPECTRA[0, :100], np.linspace(100, 900, 100))
    (folder / "a log.csv").write_text("time,temperature\n" + "1,20\n" * 30)
    (folder / "photo.png").write_bytes(b"\x89PNG\0\0\0\r")
