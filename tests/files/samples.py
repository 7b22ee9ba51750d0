"""Small files in each instrument's style, all of the same six spectra."""

import io
import struct

import h5py
import numpy as np
from scipy.io import savemat

AXIS = np.linspace(1800.5, 244.25, 16)
SPECTRA = np.random.default_rng(0).integers(100, 9000, (6, 16)) + 0.25
PLACES = np.array([(x, y) for x in (-1.5, 0.5, 2.5) for y in (4.0, 6.0)])
TIMES = np.arange(6) * 2.5


def lines(*rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def long_form(labels):
    return lines(
        *(
            [*label, a, v]
            for label, s in zip(labels, SPECTRA, strict=False)
            for a, v in zip(AXIS, s, strict=True)
        )
    )


LABSPEC = "#Acq. time (s)=\t1\n#Title=\tRaman 5 µm\n#AxisType[1]=Spectr\n#AxisUnit[1]=1/cm\n"
SINGLE = lines(*np.c_[AXIS, SPECTRA[0]])
STAGES = np.column_stack([values for spectrum in SPECTRA for values in (spectrum, spectrum + 9)])
# name: (text, spectra, unit, positions, times)
TEXTS = {
    "labspec single": (LABSPEC + "#Remark=\tRaman\n" + SINGLE, 1, "cm-1", None, None),
    "labspec series": (
        LABSPEC + lines(["", *AXIS], *np.c_[TIMES, SPECTRA]),
        6,
        "cm-1",
        None,
        TIMES,
    ),
    "labspec bare series": (lines(["", *AXIS], *np.c_[TIMES + 1, SPECTRA]), 6, "", None, TIMES + 1),
    "labspec map": (
        LABSPEC + lines(["", "", *AXIS], *np.c_[PLACES, SPECTRA]),
        6,
        "cm-1",
        PLACES,
        None,
    ),
    "renishaw map": (
        "#X\t\t#Y\t\t#Wave\t\t#Intensity\n" + long_form(PLACES),
        6,
        "cm-1",
        PLACES,
        None,
    ),
    "renishaw bare map": (long_form(PLACES), 6, "", PLACES, None),
    "renishaw bare series": (long_form(TIMES[:, None]), 6, "", None, TIMES),
    "renishaw one point": (long_form(PLACES[:1]), 1, "", PLACES[:1], None),
    "renishaw single": ("#Wave\t\t#Intensity\n" + SINGLE, 1, "cm-1", None, None),
    "witec": (
        lines(["X-Axis", *(f"Map({i % 3}/{i // 3})" for i in range(6))], ["1/cm", *["cts"] * 6])
        + lines(*np.c_[AXIS, SPECTRA.T]),
        *(6, "cm-1", [(i % 3, i // 3) for i in range(6)], None),
    ),
    "bwtek": (
        lines(["File Version", "BWRam4"], ["laser_wavelength", 532.02])
        + lines(["Pixel", "Wavenumber", "Raman Shift", "Raw data #1", "Dark Subtracted #1"])
        + lines([0, "", "", 5.5, 6.5], *np.c_[1:17, 18797 - AXIS, AXIS, STAGES[:, 1::-1]]),
        *(1, "cm-1", None, None),
    ),
    "enlighten": (
        lines(["ENLIGHTEN Version", "2.2.7"], ["Boxcar", "", "", *[0, ""] * 6])
        + lines(["Pixel", "Wavelength", "Wavenumber", *["Processed", "Raw"] * 6])
        + lines(*np.c_[0:16, 785 + AXIS / 16, AXIS, STAGES]),
        *(6, "cm-1", None, None),
    ),
    "ocean": (f"Pixels: 16\n>>>>>Begin Data<<<<<\n{SINGLE}>>>>>End<<<<<\n", 1, "nm", None, None),
    "rruff": (f"##NAMES=Quartz\n##RRUFFID=R0\n{SINGLE}##END=\n", 1, "cm-1", None, None),
}


def wdf(collected=6):
    def block(name, data):
        return name + struct.pack("<IQ", 0, 16 + len(data)) + data

    header = bytearray(block(b"WDF1", bytes(496)))
    struct.pack_into("<IQQ", header, 60, 16, 6, collected)
    ticks = ((TIMES + 11_644_473_600) * 1e7).astype("<u8")
    origins = [(3, 5, PLACES[:, 0]), (4, 5, PLACES[:, 1]), (11, 24, ticks)]
    listed = b"".join(struct.pack("<II16x", *about) + v.tobytes() for *about, v in origins)
    return (
        header
        + block(b"DATA", SPECTRA.astype("<f4").tobytes())
        + block(b"XLST", struct.pack("<II", 19, 1) + AXIS.astype("<f4").tobytes())
        + block(b"ORGN", struct.pack("<I", 3) + listed)
    )


def spc():
    """Written by an independent library."""
    import spc_io

    file = spc_io.high_level.SPC(xarray=AXIS)
    for level, spectrum in enumerate(SPECTRA):
        file.add_subfile(yarray=spectrum, z=level)
    return file.to_spc_raw().to_bytes()


def old_spc():
    header = struct.pack("<BBhfffB", 0, 0x4D, 20, 16, AXIS[0], AXIS[-1], 13).ljust(256, b"\0")
    words = (SPECTRA[0] * 2**12).astype("<i4").view("<u2").reshape(-1, 2)
    return header + words[:, ::-1].tobytes()


def jcamp():
    values = "".join(f"{a} {4 * v:.0f}\n" for a, v in zip(AXIS, SPECTRA[0], strict=True))
    facts = f"##FIRSTX={AXIS[0]}\n##LASTX={AXIS[-1]}\n##NPOINTS=16\n##XFACTOR=1\n##YFACTOR=0.25\n"
    text = f"##TITLE=t\n##JCAMP-DX=4.24\n##XUNITS=1/CM\n{facts}##XYDATA=(X++(Y..Y))\n"
    return f"{text}{values}##END=\n".encode()


def labspec_xml():
    def axis(kind, values):
        numbers = " ".join(map(str, values))
        return f'<LSX><LSX ID="0x6D707974">{kind}</LSX><LSX ID="0x7D6CD4DB">{numbers}</LSX></LSX>'

    axes = axis("Intens", []) + axis("Spectr", AXIS) + axis("X", PLACES[::2, 0]) + axis("Y", [4, 6])
    rows = "".join(f"<LSX_Row>{' '.join(map(str, spectrum))}</LSX_Row>" for spectrum in SPECTRA)
    tree = f'<LSX ID="0x7B697861">{axes}</LSX>'
    return f"<LSX_Data>{tree}<LSX_Matrix>{rows}</LSX_Matrix></LSX_Data>".encode()


def matlab(**arrays):
    savemat(stream := io.BytesIO(), arrays)
    return stream.getvalue()


def witec_struct():
    scales = np.empty((2, 2), object)
    scales[0, 0], scales[0, 1] = np.zeros(0), ""
    scales[1, 0], scales[1, 1] = AXIS, "nm"
    return matlab(Map={"name": "Map", "data": SPECTRA, "axisscale": scales})


def hdf5(arrays, matlab=False):
    with h5py.File(stream := io.BytesIO(), "w", userblock_size=512 * matlab) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T if matlab else values
    head = b"MATLAB 7.3 MAT-file" * matlab
    return head + stream.getvalue()[len(head) :]


# name: (bytes, spectra)
BINARIES = {
    "wdf": (wdf(), 6),
    "spc": (spc(), 6),
    "old spc": (old_spc(), 1),
    "jcamp": (jcamp(), 1),
    "jcamp with CR": (jcamp().replace(b"\n", b"\r"), 1),
    "labspec xml": (labspec_xml(), 6),
    "matlab rows": (matlab(Y=SPECTRA, wn=AXIS, laser=785, t=TIMES * 0), 6),
    "matlab columns": (matlab(Y=SPECTRA.T, x=AXIS), 6),
    "matlab cube": (matlab(cube=SPECTRA.reshape(2, 3, 16), shift=AXIS, x=[0, 1], y=[0, 1, 2]), 6),
    "witec struct": (witec_struct(), 6),
    "matlab 7.3": (hdf5({"Y": SPECTRA.reshape(2, 3, 16), "wavenumber": AXIS}, matlab=True), 6),
    "hdf5": (hdf5({"entry/counts": SPECTRA, "entry/raman_shift": AXIS}), 6),
}
