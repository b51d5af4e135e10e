# The ten commonest triples of user, minute of the hour and phrase.
source: {path: hits.parquet}
derive:
  minute: minute(EventTime)
by: [UserID, minute, SearchPhrase]
metrics:
  - {kind: count, column: "*"}
order_by: count
limit: 10
