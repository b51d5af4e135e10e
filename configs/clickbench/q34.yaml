# The ten commonest URLs, with a constant as a further key.
source: {path: hits.parquet}
derive:
  one: "1"
by: [one, URL]
metrics:
  - {kind: count, column: "*"}
order_by: count
limit: 10
