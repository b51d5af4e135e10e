"""The URLs of Pub/Sub and BigQuery. Light to import, for job validation."""

import re

from beamsketch._errors import UsageError, needing_extra


def require_google(purpose: str) -> None:
    with needing_extra("gcp", purpose):
        __import__("google.cloud.pubsub")


def pubsub_source(url: str) -> dict[str, str]:
    """The argument of Beam's `ReadFromPubSub`."""
    if not (found := re.fullmatch(r"pubsub://(?:projects/)?([^/]+)/(subscription|topic)s/([^/]+)", url)):
        raise UsageError(
            "a Pub/Sub URL is pubsub://project/subscriptions/name or pubsub://project/topics/name"
        )
    return {found[2]: f"projects/{found[1]}/{found[2]}s/{found[3]}"}


def bigquery_table(url: str) -> str:
    if not (found := re.fullmatch(r"bigquery://([^/]+?)[/.:](\w+)[/.]([\w$-]+)", url)):
        raise UsageError("a BigQuery URL is bigquery://project/dataset/table")
    return f"{found[1]}:{found[2]}.{found[3]}"
