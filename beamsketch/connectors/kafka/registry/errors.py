"""The two ways in which a schema cannot be had. Importing this needs none of the decoders' libraries."""

from beamsketch._errors import DataError


class RegistryUnavailable(DataError):
    """Nothing is known against the messages, so they must be read again later."""


class UnknownSchema(DataError):
    """The registry has answered that it has no such schema, so the message is a bad row."""
