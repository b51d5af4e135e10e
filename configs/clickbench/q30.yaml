# The ten commonest pairs of search engine and client.
source: {path: hits.parquet}
where: SearchPhrase <> ''
by: [SearchEngineID, ClientIP]
metrics:
  - {kind: count, column: "*"}
  - {kind: sum, column: IsRefresh}
  - {kind: mean, column: ResolutionWidth}
order_by: count
limit: 10
