"""The pipeline of `beamsketch profile`. `pipeline.py` has the chain of transforms."""
