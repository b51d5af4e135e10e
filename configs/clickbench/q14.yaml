# The ten commonest pairs of search engine and phrase.
source: {path: hits.parquet}
where: SearchPhrase <> ''
by: [SearchEngineID, SearchPhrase]
metrics:
  - {kind: count, column: "*"}
order_by: count
limit: 10
