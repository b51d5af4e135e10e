# Each channel's bids, bidders and auctions by day, in all and in three bands of price, and its last minute.
source: {path: "kafka://localhost:9092/bids"}
time: {column: date_time}
window: {size: "1d", early: "10s"}
derive:
  minute: strftime(CAST(date_time AS TIMESTAMP), '%H:%M')
by: channel
metrics:
  - {kind: max, column: minute, name: last_minute}
  - {kind: count, column: "*", name: bids}
  - {kind: count, column: "*", name: cheap_bids, where: "price < 10000"}
  - {kind: count, column: "*", name: middling_bids, where: "price >= 10000 AND price < 1000000"}
  - {kind: count, column: "*", name: dear_bids, where: "price >= 1000000"}
  - {kind: distinct, column: bidder, name: bidders}
  - {kind: distinct, column: bidder, name: cheap_bidders, where: "price < 10000"}
  - {kind: distinct, column: bidder, name: middling_bidders, where: "price >= 10000 AND price < 1000000"}
  - {kind: distinct, column: bidder, name: dear_bidders, where: "price >= 1000000"}
  - {kind: distinct, column: auction, name: auctions}
  - {kind: distinct, column: auction, name: cheap_auctions, where: "price < 10000"}
  - {kind: distinct, column: auction, name: middling_auctions, where: "price >= 10000 AND price < 1000000"}
  - {kind: distinct, column: auction, name: dear_auctions, where: "price >= 1000000"}
