"""Settings: defaults, then a TOML file, then `OSU_*` variables, then flags."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from platformdirs import user_data_path
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)
from pydantic.fields import FieldInfo
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict

from osu_daemon.files._text import read_text
from osu_daemon.unmixing._options import Options, explain, unknown_setting
from osu_daemon.wire._keys import check_exposure
from osu_daemon.wire._messages import DEFAULT_CONTROL, DEFAULT_INPUT, DEFAULT_OUTPUT, Topics
from osu_daemon.wire._sockets import check_endpoint

_PREFIX = "OSU_"
_MAX_FILE_BYTES = 2**20
_TOML_PATHS = (
    "In double quotes a backslash starts an escape; "
    r"write a Windows path in single quotes, as in 'D:\raman\today'"
)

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
    control: Endpoint = DEFAULT_CONTROL
    topics: Topics = Topics()
    data_dir: Annotated[Path, AfterValidator(Path.expanduser)] = Field(
        default_factory=lambda: user_data_path("osu-daemon", appauthor=False)
    )
    client_key: Path | None = None
    server_key: Path | None = None
    allow_insecure: bool = False

    @property
    def keys(self) -> dict[str, Any]:
        return {"client_key": self.client_key, "server_key": self.server_key}

    @property
    def publisher_options(self) -> dict[str, Any]:
        return self.keys | {
            "endpoint": self.input,
            "bind": not self.bind_input,
            "topics": self.topics.model_dump(),
            "allow_insecure": self.allow_insecure,
        }


class Settings(Connection, Options):
    """Everything the daemon can be told. See docs/settings.md."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    latency_budget_ms: float = Field(default=5.0, gt=0)
    degrade: bool = True
    pure_spectra_rate: float = Field(default=30.0, ge=0)
    log_level: LogLevel = "info"
    journal: bool = True
    checkpoint_every: int = Field(default=20_000, ge=10)
    metrics_port: int | None = Field(default=None, ge=0, le=65_535)
    metrics_host: str = "127.0.0.1"
    secret_key: Path | None = None
    allowed_keys: Annotated[
        tuple[Path, ...],
        BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    ] = ()

    @model_validator(mode="after")
    def _sockets_are_sound(self) -> Self:
        fixed = [place for place in (self.input, self.output, self.control) if place[-1] != "*"]
        if len(set(fixed)) < len(fixed):
            raise ValueError("input, output and control need different ports")
        if bool(self.secret_key) != bool(self.allowed_keys):
            raise ValueError("secret_key and allowed_keys go together; see docs/security.md")
        if not self.secret_key and not self.allow_insecure:
            for endpoint in (self.output, self.control, *[self.input] * self.bind_input):
                check_exposure(endpoint)
        return self


class _Environment(Settings, BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix=_PREFIX, env_nested_delimiter="__", env_ignore_empty=True
    )


class _Variables(EnvSettingsSource):
    def decode_complex_value(self, field_name: str, field: FieldInfo, value: Any) -> Any:
        """A list may be JSON, or one plain item."""
        is_json = str(value).lstrip().startswith(("[", "{"))
        return super().decode_complex_value(field_name, field, value) if is_json else value


S = TypeVar("S", bound=Connection)
_NAMES = [*Settings.model_fields, *(f"topics.{name}" for name in Topics.model_fields)]


def load(kind: type[S], config: Path | None = None, **flags: Any) -> S:
    """Gather and check settings. A flag that is None was not given."""
    merged, origins = _gather(config, flags)
    try:
        return kind.model_validate(merged)
    except ValidationError as error:
        raise SettingsError(explain(error, _NAMES, origins)) from None


def unmixing_given(config: Path | None, **flags: Any) -> dict[str, Any]:
    """The unmixing settings that are named anywhere, unchecked, to change a run's own by."""
    merged, _ = _gather(config, flags)
    return {name: value for name, value in merged.items() if name in Options.model_fields}


def _gather(config: Path | None, flags: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """The values, and where each came from."""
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
    return merged, origins


def _from_file(path: Path) -> Mapping[str, Any]:
    text = read_text(path, _MAX_FILE_BYTES)
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        lines = text.split("\n") if place else text.strip().split("\n")
        line = lines[int(place[1]) - 1 if place else -1].strip()
        if re.search(r'"[^"]*\\', line):
            raise SettingsError(
                f"{path}: {_shown(line):.200} is not valid. {_TOML_PATHS}"
            ) from None
        raise SettingsError(
            f"{path} is not valid TOML. {error}: {line!r:.80}. Write text in straight quotes, "
            "true and false in lower case, and numbers with a decimal point"
        ) from None
    except RecursionError:
        raise SettingsError(f"{path} is nested too deeply to be a settings file") from None
    for name in values:
        if name not in Settings.model_fields:
            raise SettingsError(f"{path}: {unknown_setting(name, _NAMES)}")
    _refuse_mangled_paths(values, str(path), _TOML_PATHS)
    return values


def _from_environment() -> Mapping[str, Any]:
    # Other programs may use the prefix too, so only a near miss of a real name is an error.
    valid = [_PREFIX + name.upper().replace(".", "__") for name in _NAMES]
    for name in os.environ:
        if name.startswith(_PREFIX) and name.upper() not in valid:
            for nearest in difflib.get_close_matches(name.upper(), valid, n=1, cutoff=0.87):
                raise SettingsError(f"unknown variable {name}; the nearest valid one is {nearest}")
    try:
        values = _Variables(_Environment)()
    except ValueError as error:
        raise SettingsError(f"an {_PREFIX}* variable is not valid JSON: {error}") from None
    _refuse_mangled_paths(values, f"{_PREFIX}* variables", "In a JSON list, double each backslash")
    return values


def _refuse_mangled_paths(values: Mapping[str, Any], origin: str, mend: str) -> None:
    r"""In double quotes, "D:\raman\today" is valid, but holds a carriage return and a tab."""
    for name, value in values.items():
        for text in value if isinstance(value, list) else [value]:
            if isinstance(text, str) and re.search(r"[\b\t\n\f\r]", text.rstrip()):
                raise SettingsError(
                    f"{origin}: {name} holds a control character, in {_shown(text):.200}. {mend}"
                )


def _shown(text: str) -> str:
    """As it was probably typed: control characters as escapes, and other backslashes single."""
    escapes = {"\b": r"\b", "\f": r"\f"}
    return "".join(c if c.isprintable() else escapes.get(c, repr(c)[1:-1]) for c in text)
