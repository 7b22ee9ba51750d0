"""What a vendor's header adds to the table below it."""

import re
from dataclasses import replace

from osu_daemon.files._axes import unit_in
from osu_daemon.files._facts import facts_in, stage_position
from osu_daemon.files._recording import FileError, Recording, position_at
from osu_daemon.files.tables._table import Table


class Header:
    def __init__(self, table: Table) -> None:
        self._lines = [text for _, text in table.preamble]
        self._facts = facts = facts_in(self._lines)
        self.is_labspec = bool(facts.keys() & {"axistype[1]", "acq. time (s)"})
        # What LabSpec scanned: X and Y for a map, Z for a depth profile, Time for a series.
        kinds = [kind for n in range(2, 6) if (kind := facts.get(f"axistype[{n}]"))]
        # A rotated map has XA and YA.
        self.scanned = [kind[0] if re.fullmatch("[xyz].?", kind, re.I) else kind for kind in kinds]

    def refuse_other_things(self) -> None:
        if not self._facts.get("axistype[1]", "spectr").lower().startswith("spectr"):
            raise FileError("it is a LabSpec image, not spectra; export the map's spectra instead")
        if self._lines and re.search(r"(^|[,;\t])\W*fwhm\b[^=:]*$", self._lines[-1][:300], re.I):
            raise FileError("it is a table of fitted peaks, not spectra")
        if self._lines and self._lines[0].lower().startswith("dash output"):
            raise FileError(
                "it is ENLIGHTEN's row-ordered format; save with 'CSV (by column)' instead"
            )

    def completed(self, found: Recording) -> Recording:
        if not found.axis_unit:
            found = replace(found, axis_unit=self._unit())
        if len(found.spectra) == 1 and "names" in self._facts:  # RRUFF
            found = replace(found, names=(self._facts["names"],))
        if len(found.spectra) == 1 and (place := stage_position(self._facts)):
            found = replace(found, positions=position_at(place))
        return found

    def _unit(self) -> str:
        facts = self._facts
        ranges = [key for key in facts if key.startswith(("range", "spectro "))]
        keys = ("axisunit[1]", "xaxis mode", "xaxisunit", "xunits")
        if unit := unit_in(" ".join(facts.get(key, "") for key in keys)) or unit_in(
            " ".join(ranges)
        ):
            return unit
        last = self._lines[-1] if self._lines else ""
        if "rruffid" in facts or "#wave" in last.lower():
            return "cm-1"
        if any(text.startswith(">>>") for text in self._lines):  # Ocean
            return "channel" if "pixel" in facts.get("xaxis mode", "").lower() else "nm"
        return "" if re.search(r"[=:]|\d\d", last) else unit_in(last)
