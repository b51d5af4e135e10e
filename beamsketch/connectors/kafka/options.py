"""Which topic a job uses and how to reach it. Light to import, for job validation."""

import datetime as dt
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from beamsketch._errors import UsageError, suggest

SCHEME = "kafka://"
STARTS = ("earliest", "latest")
MOST_READERS = 256

_SERVER = r"(?:[\w.-]+|\[[0-9a-fA-F:.]+\])(?::\d{1,5})?"
_URL = re.compile(rf"{SCHEME}({_SERVER}(?:,{_SERVER})*)/([A-Za-z0-9._-]{{1,249}})")
_SECRET = re.compile(r"password|passphrase|secret|jaas|key\.pem|oauthbearer\.config|user\.info|auth\.token")
_REGISTRY_URL = re.compile(rf"https?://{_SERVER}(?:/[^\s?#,]*)?")
_REGISTRY = "schema.registry."
"""Begins the settings and secrets that are for the schema registry's client, not for Kafka's."""

RESERVED = (
    "bootstrap.servers",
    "metadata.broker.list",
    "enable.auto.commit",
    "enable.partition.eof",
    "auto.offset.reset",
    "schema.registry.url",
)
"""Client settings that the URL gives, or that counting each message once depends on."""


@dataclass(frozen=True)
class KafkaTopic:
    url: str
    """`kafka://host:port/topic`, with commas between several servers."""
    settings: Mapping[str, str] = field(default_factory=dict)
    """librdkafka's settings, such as `security.protocol`. These become part of the pipeline graph."""
    secrets: Mapping[str, str] = field(default_factory=dict)
    """A setting's name to the environment variable that holds its value on each worker."""

    def __post_init__(self) -> None:
        # The messages leave out the URL and all values, since a mistake may have put a password there.
        if "@" in self.url:
            raise UsageError(
                "A Kafka URL takes no user or password. Name an environment variable in secrets."
            )
        if not _URL.fullmatch(self.url):
            raise UsageError("A Kafka URL has the form kafka://host:port/topic.")
        for name in (*self.settings, *self.secrets):
            if name in RESERVED:
                raise UsageError(f"The Kafka setting {name} cannot be changed.")
        for name in self.settings:
            if _SECRET.search(name):
                raise UsageError(
                    f"The Kafka setting {name} would be stored with the job. "
                    "Put its value in an environment variable, and name that variable in secrets."
                )
        for name, variable in self.secrets.items():
            if not re.fullmatch(r"[A-Z_][A-Z0-9_]*", variable):
                raise UsageError(f"The Kafka secret {name} must name an environment variable, in capitals.")

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def servers(self) -> str:
        return self.url.removeprefix(SCHEME).rpartition("/")[0]

    def client_settings(self) -> dict[str, str]:
        """With the secrets in place, so to be called where the client is made, and never kept."""
        # The client would otherwise send its own metrics to any broker that asks.
        defaults = {"client.id": "beamsketch", "enable.metrics.push": "false"}
        return {**defaults, **self._with_secrets(of_registry=False), "bootstrap.servers": self.servers}

    def registry_settings(self) -> dict[str, str]:
        """Like `client_settings`, for the schema registry's client."""
        settings = self._with_secrets(of_registry=True)
        return {name.removeprefix(_REGISTRY): value for name, value in settings.items()}

    def _with_secrets(self, *, of_registry: bool) -> dict[str, str]:
        found = {
            name: each for name, each in self.settings.items() if name.startswith(_REGISTRY) == of_registry
        }
        for name, variable in self.secrets.items():
            if name.startswith(_REGISTRY) != of_registry:
                continue
            if variable not in os.environ:
                raise UsageError(f"Kafka's {name} is to come from the variable {variable}, which is not set.")
            found[name] = os.environ[variable]
        return found

    def redact(self, text: str) -> str:
        for variable in self.secrets.values():
            if value := os.environ.get(variable):
                text = text.replace(value, "***")
        return text


def checked_start(start: str | dt.date, timezone: str = "UTC") -> str | int:
    """One of `STARTS`, or a time in milliseconds since 1970. `timezone` places a time that has no offset."""
    if isinstance(start, str) and start in STARTS:
        return start
    try:
        moment = dt.datetime.fromisoformat(str(start))
    except ValueError:
        raise UsageError(
            f"A Kafka source cannot start from {start!r}, which is no time such as 2024-05-01T12:00:00Z. "
            f"{suggest(str(start), STARTS)}"
        ) from None
    from beamsketch._rows.zones import find_zone, to_utc

    # To Kafka, a negative time has other meanings.
    return max(0, -(-to_utc(moment, find_zone(timezone)) // 1000))


def checked_registry(url: str) -> str:
    """The messages leave out the URL, since it may hold a password."""
    if "@" in str(url):
        raise UsageError(
            "A schema registry's URL takes no user or password. They belong in an environment variable, "
            f"which the Kafka secret {_REGISTRY}basic.auth.user.info names."
        )
    if not isinstance(url, str) or not all(_REGISTRY_URL.fullmatch(each) for each in url.split(",")):
        raise UsageError("A schema registry's URL has the form https://host:port.")
    return url


def checked_readers(readers: int) -> int:
    if isinstance(readers, bool) or not isinstance(readers, int) or not 1 <= readers <= MOST_READERS:
        raise UsageError(f"readers must be a whole number from 1 to {MOST_READERS}, not {readers!r}")
    return readers


def checked_group(group: str | None, settings: Mapping[str, str]) -> str | None:
    if group is None:
        return None
    if not isinstance(group, str) or not group.strip():
        raise UsageError(f"A consumer group needs a name, not {group!r}.")
    if settings.get("group.id", group) != group:
        raise UsageError(f"The consumer group is {group!r}, but the Kafka setting group.id names another.")
    return group
