# The ten search phrases with the most users.
source: {path: hits.parquet}
where: SearchPhrase <> ''
by: SearchPhrase
metrics:
  - {kind: distinct, column: UserID}
order_by: distinct
limit: 10
