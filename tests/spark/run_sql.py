"""Runs the JSON list of statements on standard input in a local Spark, and writes their rows to answers.json.

It needs only PySpark, which has an environment of its own. Spark listens on loopback alone.
"""

import json
import os
import sys
from pathlib import Path

from pyspark.sql import SparkSession

os.environ.update(SPARK_LOCAL_IP="127.0.0.1", SPARK_LOCAL_HOSTNAME="localhost")
settings = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",  # For a short life.
    "spark.ui.enabled": "false",
    "spark.sql.shuffle.partitions": "2",
    "spark.sql.session.timeZone": "UTC",
}
spark = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
try:
    answers = [[list(row) for row in spark.sql(statement).collect()] for statement in json.load(sys.stdin)]
finally:
    spark.stop()
Path("answers.json").write_text(json.dumps(answers))
