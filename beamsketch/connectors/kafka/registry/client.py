"""Fetches schemas from a registry, and tells a schema that it lacks from a registry that is down."""

import base64
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from beamsketch._errors import UsageError
from beamsketch.connectors.kafka.options import KafkaTopic
from beamsketch.connectors.kafka.registry.errors import RegistryUnavailable, UnknownSchema

# The feed asks again by itself, and Flink takes no checkpoint while a request waits.
_DEFAULTS = {"timeout": 5, "max.retries": 0}
_NUMERIC_SETTINGS = ("timeout", "max.retries", "retries.wait.ms", "retries.max.wait.ms", "cache.capacity")
_NOT_FOUND = range(40400, 40500)
"""The registry's own codes for a missing subject, version or schema. A proxy's 404 has none of them."""
_FORMAT = "serialized"
"""Asks for Protobuf schemas in compiled form. A registry that cannot do so sends their text."""


@dataclass(frozen=True)
class Schema:
    type: str
    """AVRO, PROTOBUF or JSON."""
    text: str
    references: dict[str, str]
    """The text of each schema that it needs, directly or not, by name. Each follows those that it needs."""


class RegistryClient:
    def __init__(self, url: str, topic: KafkaTopic) -> None:
        self._url = url
        self._topic = topic
        settings: dict[str, Any] = {**_DEFAULTS, **topic.registry_settings(), "url": url}
        self._user_info = str(settings.get("basic.auth.user.info", ""))
        try:
            settings |= {name: int(settings[name]) for name in _NUMERIC_SETTINGS if name in settings}
            self._client = SchemaRegistryClient(settings)
        except (ValueError, TypeError, OSError) as error:
            raise UsageError(
                f"The schema registry {url} has a wrong setting: {self._redact(error)}"
            ) from None

    def check(self) -> None:
        """Raises RegistryUnavailable unless the registry answers, and accepts the credentials."""
        self._ask(self._client.get_schema_types, "its types of schema")

    def schema(self, key: int | UUID) -> Schema:
        """Raises UnknownSchema or RegistryUnavailable."""
        if isinstance(key, int):
            found = self._ask(lambda: self._client.get_schema(key, fmt=_FORMAT), f"the schema id {key}")
        else:
            found = self._ask(
                lambda: self._client.get_schema_by_guid(str(key), fmt=_FORMAT), f"the schema GUID {key}"
            )
        if not found.schema_str:
            # The client would otherwise go on giving this answer.
            self._client.clear_caches()  # type: ignore[no-untyped-call]
            raise RegistryUnavailable(f"the schema registry {self._url} gives an answer that holds no schema")
        kind = found.schema_type or "AVRO"
        references: dict[str, str] = {}
        if kind != "JSON":  # JSON is read without its schema.
            self._add_references(found, references, set())
        return Schema(kind, found.schema_str, references)

    def _add_references(self, schema: Any, texts: dict[str, str], seen: set[str]) -> None:
        for reference in schema.references or ():
            if reference.name not in seen:
                seen.add(reference.name)
                found = self._version(reference.subject, reference.version)
                self._add_references(found, texts, seen)
                texts[reference.name] = found.schema_str

    def _version(self, subject: str, version: int) -> Any:
        return self._ask(
            lambda: self._client.get_version(subject, version, deleted=True, fmt=_FORMAT).schema,
            f"version {version} of {subject!r}, to which the message's schema refers",
        )

    def _ask(self, request: Callable[[], Any], what: str) -> Any:
        try:
            return request()
        except SchemaRegistryError as error:
            status = error.http_status_code
            if status == 404 and error.error_code in _NOT_FOUND:
                raise UnknownSchema(f"the schema registry does not know {what}") from None
            # The body is left out, since a proxy's page of errors may quote the request's headers.
            cause = f"it answers with HTTP status {status}"
            if status in (401, 403):
                cause += ", so the credentials are missing or wrong"
        # The failures of the network, of TLS, of OAuth and of an answer that is not JSON share no class.
        except Exception as error:
            cause = f"{type(error).__name__}: {self._redact(error)}"
        raise RegistryUnavailable(f"the schema registry {self._url} is unavailable: {cause}")

    def _redact(self, error: Exception) -> str:
        text = self._topic.redact(str(error))
        for form in (base64.b64encode(self._user_info.encode()).decode(), self._user_info.partition(":")[2]):
            text = text.replace(form, "***") if form else text
        return text
