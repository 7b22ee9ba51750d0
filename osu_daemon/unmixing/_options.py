"""The settings of the unmixing, shared by `Unmixer`, `osu unmix` and the daemon."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

MAX_COMPONENTS = 32
MAX_WARMUP = 1000
_PAPER_WARMUP = 30


class Options(BaseModel):
    """See docs/settings.md for each field's meaning and the paper's symbol."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    components: int = Field(ge=1, le=MAX_COMPONENTS)
    method: Literal["paper"] = "paper"
    closure: bool = False
    seed: int = Field(default=0, ge=0)
    warmup: int | None = Field(default=None, ge=1, le=MAX_WARMUP)
    energy_percent: float = Field(default=87.0, gt=0, le=100)
    frequencies: int | None = Field(default=None, ge=1)
    process_noise: float = Field(default=1.0, gt=0, le=1e100)
    measurement_noise: float | None = Field(default=None, gt=0)
    rho: float = Field(default=1.0, ge=1e-9, le=1e9)
    iterations: int = Field(default=50, ge=1, le=10_000)

    @field_validator("method", mode="before")
    @classmethod
    def _any_letter_case(cls, value: object) -> object:
        return value.strip().lower() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _warmup_holds_every_component(self) -> Self:
        if self.warmup_length < self.components:
            raise ValueError(
                f"warmup is {self.warmup}, but must be at least components ({self.components})"
            )
        return self

    @property
    def warmup_length(self) -> int:
        return self.warmup or max(_PAPER_WARMUP, self.components)


def unknown_setting(name: str, valid: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(name.lower(), list(valid), n=1, cutoff=0)[0]
    return f"unknown setting {name!r}; the nearest valid one is {nearest!r}"


def explain(
    error: ValidationError, valid: Iterable[str], origins: Mapping[str, str] | None = None
) -> str:
    """Put each fault in plain words, after the place that its setting came from."""
    names = list(valid)
    lines = []
    for fault in error.errors():
        origin = (origins or {}).get(str(fault["loc"][0])) if fault["loc"] else None
        line = _explain_fault(fault, names)
        lines.append(f"{origin}: {line}" if origin else line)
    return "\n".join(lines)


def _explain_fault(fault: Mapping[str, Any], valid: list[str]) -> str:
    name = ".".join(str(part) for part in fault["loc"])
    if fault["type"] == "extra_forbidden":
        return unknown_setting(name, valid)
    if fault["type"] == "missing" and name == "components":
        return "the number of components is required: pass -k N, or set components"
    message: str = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
    return f"{name} is {fault['input']!r:.80}, but {message}" if name else message
