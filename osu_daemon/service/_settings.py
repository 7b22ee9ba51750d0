"""Settings: defaults, then a TOML file, then `OSU_*` variables, then flags."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict
from pydantic_settings import SettingsError as EnvironmentSyntaxError

from osu_daemon.files._text import read_text
from osu_daemon.unmixing._options import Options, explain, unknown_setting
from osu_daemon.wire._messages import DEFAULT_INPUT, DEFAULT_OUTPUT, Topics
from osu_daemon.wire._sockets import check_endpoint

_PREFIX = "OSU_"
_MAX_FILE_BYTES = 2**20

Endpoint = Annotated[str, AfterValidator(check_endpoint)]
LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"], BeforeValidator(lambda text: str(text).lower())
]


class SettingsError(ValueError):
    """The settings cannot be used. The message says where the fault is."""


class Connection(BaseModel):
    """The settings that the daemon's clients need as well."""

    model_config = ConfigDict(extra="ignore", frozen=True)

    input: Endpoint = DEFAULT_INPUT
    bind_input: bool = False
    output: Endpoint = DEFAULT_OUTPUT
    topics: Topics = Topics()


class Settings(Connection, Options):
    """Everything the daemon can be told. See docs/settings.md."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    latency_budget_ms: float = Field(default=5.0, gt=0)
    degrade: bool = True
    pure_spectra_rate: float = Field(default=30.0, ge=0)
    log_level: LogLevel = "info"

    @model_validator(mode="after")
    def _sockets_differ(self) -> Self:
        if self.input == self.output and not self.input.endswith("*"):
            raise ValueError(f"input and output are both {self.input}; give them different ports")
        return self


class _Environment(Settings, BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix=_PREFIX, env_nested_delimiter="__", env_ignore_empty=True
    )


S = TypeVar("S", bound=Connection)
_NAMES = [*Settings.model_fields, *(f"topics.{name}" for name in Topics.model_fields)]


def load(kind: type[S], config: Path | None = None, **flags: Any) -> S:
    """Gather and check settings. A flag that is None was not given."""
    layers = [
        (str(config), _from_file(config) if config else {}),
        (f"{_PREFIX}* variables", _from_environment()),
        ("flags", {name: value for name, value in flags.items() if value is not None}),
    ]
    merged: dict[str, Any] = {}
    origins: dict[str, str] = {}
    for origin, values in layers:
        for name, value in values.items():
            earlier = merged.get(name)
            both_tables = isinstance(earlier, dict) and isinstance(value, dict)
            merged[name] = {**merged[name], **value} if both_tables else value
            origins[name] = origin
    try:
        return kind.model_validate(merged)
    except ValidationError as error:
        raise SettingsError(explain(error, _NAMES, origins)) from None


def _from_file(path: Path) -> Mapping[str, Any]:
    text = read_text(path, _MAX_FILE_BYTES)
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = f": {text.split(chr(10))[int(place[1]) - 1].strip()!r:.80}" if place else ""
        raise SettingsError(
            f"{path} is not valid TOML. {error}{line}. Write text in straight quotes, "
            "true and false in lower case, and numbers with a decimal point"
        ) from None
    except RecursionError:
        raise SettingsError(f"{path} is nested too deeply to be a settings file") from None
    for name in values:
        if name not in Settings.model_fields:
            raise SettingsError(f"{path}: {unknown_setting(name, _NAMES)}")
    return values


def _from_environment() -> Mapping[str, Any]:
    # Other programs may use the prefix too, so only a near miss of a real name is an error.
    valid = [_PREFIX + name.upper().replace(".", "__") for name in _NAMES]
    for name in os.environ:
        if name.startswith(_PREFIX) and name.upper() not in valid:
            for nearest in difflib.get_close_matches(name.upper(), valid, n=1, cutoff=0.87):
                raise SettingsError(f"unknown variable {name}; the nearest valid one is {nearest}")
    try:
        return EnvSettingsSource(_Environment)()
    except EnvironmentSyntaxError:
        raise SettingsError(
            f"{_PREFIX}TOPICS should be JSON; or set {valid[-1]} and so on"
        ) from None
