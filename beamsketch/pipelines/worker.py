"""The entry point of `beamsketch-worker`. Installed scripts name this module, so it must stay here."""

from beamsketch.pipelines.launch.worker import main

__all__ = ["main"]
