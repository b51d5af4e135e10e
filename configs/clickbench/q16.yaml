# The ten commonest pairs of user and phrase.
source: {path: hits.parquet}
by: [UserID, SearchPhrase]
metrics:
  - {kind: count, column: "*"}
order_by: count
limit: 10
