"""What the tests that drive Chromium share."""

import shutil

import pytest

MARKUP = '<img src=x onerror="alert(1)"><b>x'
QUIET_BROWSER = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def launch_options():
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("chromium is not on the path")
    return {"executable_path": chromium, "args": QUIET_BROWSER}
