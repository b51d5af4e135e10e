"""`beamsketch-worker`: what a runner starts for `--environment_type=PROCESS`, where there is no Docker.

Beam's own boot program is not in its wheel. This one installs nothing and listens on no port.
"""

import argparse

from beamsketch.transforms.beam_private import run_sdk_worker


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--id", required=True)
    parser.add_argument("--provision_endpoint", required=True)
    given, _ = parser.parse_known_args()
    # Prism wraps the id in quotes, although no shell is involved that would remove them.
    run_sdk_worker(given.id.strip("'"), given.provision_endpoint)
