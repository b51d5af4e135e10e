# Any ten pairs of user and phrase, with their hits.
source: {path: hits.parquet}
by: [UserID, SearchPhrase]
metrics:
  - {kind: count, column: "*"}
limit: 10
