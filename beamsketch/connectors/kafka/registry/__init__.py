"""Avro, Protobuf and JSON Schema messages, whose schemas are in a Confluent Schema Registry."""
