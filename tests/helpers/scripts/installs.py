"""Install ftcore as a user would, outside the checkout, and run it with its dashboard.

python -m tests.helpers.scripts.installs {wheel|sdist|git} [--python PATH] [--locked-down]
"""

import argparse
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx

from tests.helpers.support import ROOT

NOBODY = 65534


def package(kind, folder):
    if kind == "git":
        return f"git+file://{ROOT}"
    build = [sys.executable, "-m", "hatchling", "build", "--target", kind, "--directory", folder]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    return next(folder.glob("ftcore-*"))


def serve(program, **options):
    """Return the seconds from the command to the lock, and the scheduling that it got."""
    started = time.monotonic()
    command = [program, "serve", "--plugin=gra4mat", "--port=0", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd="/", **pipes, **options) as process:
        try:
            log = ""
            while not re.search(r" tracking$", log, re.MULTILINE):
                log += (line := process.stderr.readline())
                assert line, log
            locked_s = time.monotonic() - started
            url = re.search(r"API at (\S+)", log)[1]
            static = ROOT / "ftcore/server/static"
            files = [path.relative_to(static) for path in static.rglob("*.*")]
            with httpx.Client(base_url=url, trust_env=False) as client:
                for path in ("", "api/display", *(f"static/{file}" for file in files)):
                    client.get(path).raise_for_status()
        finally:
            process.send_signal(signal.SIGINT)
        output, rest = process.communicate()
    figures = json.loads(output)
    assert (process.returncode, figures["sources"]["gra4mat"]["error"]) == (0, None), log + rest
    assert "Warning" not in log + rest, log + rest
    return locked_s, figures["scheduling"]["policy"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["wheel", "sdist", "git"])
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument(
        "--locked-down",
        action="store_true",
        help="from root: run as nobody, who has no home and cannot write to the install",
    )
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        subprocess.run([given.python, "-m", "venv", folder / "env"], check=True)
        install = ["install", "--quiet", "--disable-pip-version-check", package(given.kind, folder)]
        subprocess.run([folder / "env/bin/pip", *install], check=True, cwd=folder)
        options = {"env": {"PATH": os.defpath, "HOME": name}}
        if given.locked_down:
            options = {"env": {"PATH": os.defpath}, "user": NOBODY, "group": NOBODY}
        program = folder / "env/bin/ftcore"
        (cold_s, policy), (warm_s, _) = serve(program, **options), serve(program, **options)
        started = time.monotonic()
        subprocess.run([program, "--help"], check=True, capture_output=True, **options)
        print(
            f"{given.kind}: locked after {cold_s:.1f} s, and {warm_s:.1f} s the second time, "
            f"under {policy} scheduling; --help took {time.monotonic() - started:.2f} s"
        )


if __name__ == "__main__":
    main()
