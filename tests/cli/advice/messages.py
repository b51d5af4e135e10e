"""Advice on messages whose schemas are in a registry."""

NAMED = "connectors/registry/test_messages.py", "test_framed_messages_are_read_once_the_registry_is_named"

FOLLOWED_BY_TEST = {
    "name the registry with --schema-registry": NAMED,
    "name the registry with schema_registry=": NAMED,
}
