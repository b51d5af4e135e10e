# The ten commonest search phrases.
source: {path: hits.parquet}
where: SearchPhrase <> ''
by: SearchPhrase
metrics:
  - {kind: count, column: "*"}
order_by: count
limit: 10
