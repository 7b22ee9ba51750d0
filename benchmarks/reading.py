"""Reading text maps of 1 GB. Linux only, for its measure of memory."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import tables
from benchmarks.stream import made_up_spectra

_MEASURE = """
import re, sys, time
from osu_daemon import read
peak = lambda: 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
before, started = peak(), time.perf_counter()
size = read(sys.argv[1]).spectra.nbytes
print(time.perf_counter() - started, size, peak() - before)
"""


def run() -> None:
    axis, spectra = np.linspace(100, 1800, 1024), made_up_spectra(100) + 0.25
    rows = "".join(f"{i}\t0\t" + "\t".join(map(str, s)) + "\n" for i, s in enumerate(spectra))
    long = "".join(
        f"{i}\t0\t{a:.4f}\t{v}\n"
        for i, s in enumerate(spectra)
        for a, v in zip(axis, s, strict=True)
    )
    layouts = {"a row for each spectrum": ("\t\t" + "\t".join(map(str, axis)) + "\n", rows)}
    layouts["long form"] = ("", long)
    results = []
    for name, (header, block) in layouts.items():
        with TemporaryDirectory() as folder:
            with (path := Path(folder) / "map.txt").open("w") as file:
                file.writelines([header, *[block] * (10**9 // len(block))])
            output = subprocess.check_output([sys.executable, "-c", _MEASURE, path])
        seconds, size, peak = map(float, output.split())
        results.append([name, seconds, f"{size / 1e6:.0f}", peak / size])
    tables.show("Reading 1 GB of text", ["", "seconds", "array MB", "peak memory / array"], results)
