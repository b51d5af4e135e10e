# Among the busy referring sites, the 25 with the longest URLs.
source: {path: hits.parquet}
derive:
  site: regexp_replace(Referer, '^https?://(?:www\.)?([^/]+)/.*$', '\1')
  referer_length: length(Referer)
where: Referer <> ''
by: site
metrics:
  - {kind: mean, column: referer_length}
  - {kind: count, column: "*"}
  - {kind: min, column: Referer}
order_by: mean
limit: 25
having: count > 100000
