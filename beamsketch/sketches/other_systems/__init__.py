"""Whole columns of the sketches of Apache DataSketches and BigQuery, into and out of tables of states."""
