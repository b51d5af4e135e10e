# Each day's revenue, to the cent, with its buyers and the three products that brought in the most.
source: {path: orders-sample.csv.gz}
time: {column: at, timezone: Europe/Paris}
window: {size: 1d}
where: status <> 'cancelled'
derive: {amount: price * quantity}
weight: amount            # Each row counts for its amount, so a count of rows is the revenue.
weight_decimals: 2
metrics:
  - {kind: count, column: "*", name: revenue}
  - {kind: distinct, column: customer, name: buyers}
  - {kind: top, column: product, name: best, k: 3}
