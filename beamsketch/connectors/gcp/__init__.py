"""Google Cloud: Pub/Sub as a source and BigQuery as a sink."""
