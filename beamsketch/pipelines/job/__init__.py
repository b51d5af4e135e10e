"""The job file: what it may say, and how it is read and checked. Nothing here imports Beam."""
