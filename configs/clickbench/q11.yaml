# The ten pairs of phone and model with the most users.
source: {path: hits.parquet}
where: MobilePhoneModel <> ''
by: [MobilePhone, MobilePhoneModel]
metrics:
  - {kind: distinct, column: UserID}
order_by: distinct
limit: 10
