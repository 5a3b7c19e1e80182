"""The manual's code runs as written, and its references are complete."""

import asyncio
import dataclasses
import os
import re
import shutil
import subprocess

import pytest

import ftcore
from ftcore.realtime import INCLUDE_DIR
from ftcore.runtime.plugins.marked_hooks import HOOKS
from tests.helpers.scripts import settings_page
from tests.helpers.serving import served
from tests.helpers.support import ROOT, python, simulate
from tests.helpers.warm.starting import search_path

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
TESTED_APART = ("README.md", "tutorial.md", "python-backend.md")
RUNNABLE = [page for page in PAGES if page.name not in TESTED_APART]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def shell(script, folder, **variables):
    env = os.environ | {"PATH": search_path()} | variables
    result = subprocess.run(
        ["sh", "-ec", script], cwd=folder, env=env, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize(
    "page", [p for p in RUNNABLE if blocks(p, "(?:python|sh)")], ids=lambda p: p.name
)
def test_the_code_on_each_page_runs(page, tmp_path):
    for code in blocks(page, "python"):
        (tmp_path / "snippet.py").write_text(code)
        result = python("snippet.py", warm=True, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
    for script in blocks(page, "sh"):
        shell(script, tmp_path)


def saved(page, tmp_path, *modules):
    """Save a tutorial's package. Return its folder, and the variables that install it offline."""
    work, site = tmp_path / "work", str(tmp_path / "site")
    work.mkdir()
    files = (*modules, "pyproject.toml")
    for name, text in zip(files, blocks(page, "(?:python|toml)"), strict=True):
        (work / name).write_text(text)
    # pip reads "no build isolation = 0" as the flag being given.
    offline = {"PIP_TARGET": site, "PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0"}
    return work, offline | {"PYTHONPATH": site}


def test_the_tutorial_goes_from_nothing_to_an_installed_plugin(tmp_path):
    page = DOCS / "tutorial.md"
    work, variables = saved(page, tmp_path, "spectrograph.py", "test_spectrograph.py")
    assert len((work / "spectrograph.py").read_text().splitlines()) <= 20
    output = shell(*blocks(page, "sh"), work, **variables)
    assert "2 passed" in output
    assert "spectrograph (instrument" in output
    assert "set aside" not in output


SIMULATED_TIME = """
class time:
    now_ns = 1

    def monotonic_ns():
        return time.now_ns

    def sleep(seconds):
        time.now_ns += round(seconds * 1e9)
"""


def test_the_backend_tutorial_goes_from_a_check_to_tracking(tmp_path):
    page = DOCS / "python-backend.md"
    work, variables = saved(page, tmp_path, "vendor_sdk.py", "my_bench.py", "check.py")
    check, *commands = blocks(page, "sh")
    assert "newest" in shell(check, work)
    # The rest is on simulated time, so that a busy machine cannot spoil it.
    for name, text in (("vendor_sdk", SIMULATED_TIME), ("my_bench", "MyBench.lockstep = True")):
        with (work / f"{name}.py").open("a") as file:
            file.write(text)
    output = shell("".join(commands), work, FTCORE_SERVER__PORT="0", **variables)
    assert "tracking after" in output
    found = ftcore.Calibration.load(work / "bench.fits")
    assert found.actuator_response.sum(axis=1) == pytest.approx([2, 2], rel=0.03)
    assert found.adu_per_electron == pytest.approx(2, rel=0.05)


def test_the_readmes_plugin_runs(tmp_path):
    (code,) = blocks(ROOT / "README.md", "python")
    (tmp_path / "snippet.py").write_text(code)
    result = python("snippet.py", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "set aside" not in result.stderr  # On the wall clock, a busy machine may log others.
    assert len(re.findall(r"\d\.\d*", result.stdout)) == 12


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
async def test_the_curl_command_moves_the_setpoint(tmp_path):
    (script,) = blocks(DOCS / "api.md", "shell")
    async with served() as (tracker, url):
        script = script.replace("127.0.0.1:8900", url)
        await asyncio.to_thread(shell, script, tmp_path, no_proxy="*")
        assert tracker.status.sources["me"].setpoint == (0.5, 0, 0, 0)


async def test_the_remote_script_takes_an_exposure(tmp_path):
    (code,) = blocks(DOCS / "api.md", "python3")  # Marked apart, since it needs a server.
    async with served() as (tracker, url):
        await tracker.start()
        (tmp_path / "snippet.py").write_text(code.replace("http://127.0.0.1:8900", url))
        result = await asyncio.to_thread(python, tmp_path / "snippet.py", warm=True)
    assert result.returncode == 0, result.stderr
    assert len(re.findall(r"0\.\d+", result.stdout)) == 6


def test_the_c_prototypes_are_those_of_the_header():
    (code,) = blocks(DOCS / "backends.md", "c")
    declared = "ftcore_read_frame read_frame; ftcore_write_command write_command;"
    source = f'#include "ftcore_backend.h"\n{declared}\n{code}'
    compiler = ["cc", "-fsyntax-only", f"-I{INCLUDE_DIR}", "-xc", "-"]
    assert subprocess.run(compiler, input=source, text=True).returncode == 0


def test_the_settings_page_is_up_to_date():
    assert (DOCS / "settings.md").read_text() == settings_page.page()


def test_every_hook_event_column_and_status_field_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    fields = [field.name for field in dataclasses.fields(ftcore.Status)]
    names = [*HOOKS, *ftcore.events.__all__, *simulate(0.01), *fields]
    assert [name for name in names if name != "Event" and f"`{name}" not in manual] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings
            ]


def test_the_front_page_leads_to_every_page():
    index = (DOCS / "index.md").read_text()
    assert [page.name for page in PAGES[1:] if f"({page.name})" not in index] == ["index.md"]
