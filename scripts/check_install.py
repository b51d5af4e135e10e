"""Installs the package into a new environment outside the checkout, and runs the main job there.

python -m scripts.check_install PYTHON [wheel | git]
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
JOB = (
    "run flights-sample.csv.gz --null NA --time time_hour --window 1d --by carrier "
    "--distinct tailnum --f2 dest --top dest --k 3 --majority origin --output-format jsonl"
)
_READ_ONLY = (
    'mount --bind "$0" "$0" && mount -o remount,ro,bind "$0" && ! touch "$0/probe" 2> /dev/null && exec "$@"'
)


def run(
    *command: object, cwd: Path, env: dict[str, str] | None = None, status: int = 0
) -> "subprocess.CompletedProcess[str]":
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=env, capture_output=True, text=True)
    require(done.returncode == status, f"{command} exited with {done.returncode}:\n{done.stderr[-3000:]}")
    return done


def require(is_right: bool, what: str) -> None:
    if not is_right:
        sys.exit(f"failed: {what}")


def install(python: str, source: str, folder: Path) -> Path:
    environment = folder / "environment"
    run(python, "-m", "venv", environment, cwd=folder)
    pip = environment / "bin" / "python", "-m", "pip"
    package = f"git+{CHECKOUT.as_uri()}"
    if source == "wheel":
        shutil.rmtree(CHECKOUT / "build", ignore_errors=True)  # It would bring back deleted files.
        run(*pip, "wheel", "--no-deps", CHECKOUT, cwd=folder)
        package = str(next(folder.glob("*.whl")))
    run(*pip, "install", package, cwd=folder)
    return environment


def check_job(printed: str) -> None:
    rows = [json.loads(line) for line in printed.splitlines()]
    require(sum(row["count"] for row in rows if row["metric"] == "f2") == 12_208, "every flight is counted")


def main(python: str, source: str = "wheel") -> None:
    with tempfile.TemporaryDirectory(prefix="beamsketch-install-") as name:
        folder = Path(name)
        shutil.copy(CHECKOUT / "configs" / "flights-sample.csv.gz", folder)
        environment = install(python, source, folder)
        command = environment / "bin" / "beamsketch"
        (package,) = environment.glob("lib/*/site-packages/beamsketch")
        for data in ("py.typed", *(f"connectors/files/report/page.{kind}" for kind in ("js", "css", "html"))):
            require((package / data).exists(), f"{data} is installed")
        if sys.platform == "linux":
            in_own_mounts = "unshare", "--map-root-user", "--mount", "sh", "-c", _READ_ONLY, environment
            homeless = {"PATH": "/usr/bin:/bin:/usr/sbin:/sbin", "HOME": "/dev/null/none"}
            check_job(run(*in_own_mounts, command, *JOB.split(), cwd=folder, env=homeless).stdout)
            require(not list(package.rglob("*.nbi")), "the read-only run kept no kernels")
        require(
            "Compiling" in run(command, *JOB.split(), cwd=folder).stderr, "the first run explains its wait"
        )
        again = run(command, *JOB.split(), cwd=folder)
        require("Compiling" not in again.stderr, "the second run finds its kernels")
        check_job(again.stdout)
        for extra, output in (
            ("report", "a.html"),
            ("kafka", "kafka://127.0.0.1:1/a"),
            ("sql", "postgresql:///a"),
            ("gcp", "bigquery://a/b/c"),
            ("gcp", "gs://a/b.csv"),
            ("aws", "s3://a/b.csv"),
        ):
            refused = run(command, *JOB.split()[:-2], "-o", output, cwd=folder, status=2)
            require(f"pip install '.[{extra}]'" in refused.stderr, f"the missing extra {extra} is named")
        print(f"The main job runs from a {source} install on {run(python, '-V', cwd=folder).stdout.strip()}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
