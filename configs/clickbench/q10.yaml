# The ten phone models with the most users.
source: {path: hits.parquet}
where: MobilePhoneModel <> ''
by: MobilePhoneModel
metrics:
  - {kind: distinct, column: UserID}
order_by: distinct
limit: 10
