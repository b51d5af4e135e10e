"""Keeps the module paths that pickles of the first release name.

Beam pickles answers and projections into users' state and files, under the module of their class. These
classes have moved since, so their first paths are registered as aliases.
"""

import sys

from beamsketch.sketches import missing
from beamsketch.sketches.frequent import rare
from beamsketch.sketches.missing.missing_elements import MissingEstimate
from beamsketch.sketches.moments import projection

sys.modules["beamsketch.sketches.rare"] = rare
sys.modules["beamsketch.sketches.projection"] = projection
vars(missing)["MissingEstimate"] = MissingEstimate
