import shutil
import threading
from pathlib import Path

import pytest

from ftcore import InputError
from ftcore.cli.commands.recordings import export, report
from ftcore.recording.writer import Writer
from tests.helpers.recordings import recorded


@pytest.mark.parametrize("command", [report, export])
def test_an_output_under_a_tilde_cannot_replace_the_recording(tmp_path, monkeypatch, command):
    recorded(tmp_path, 0.02)
    path = Path(shutil.move(next(tmp_path.iterdir()), tmp_path / "a.fits"))
    before = path.read_bytes()
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(InputError, match="is the recording itself"):
        command(Path("~/a.fits"), Path("~/a.fits"), overwrite=True)
    assert path.read_bytes() == before


def test_a_hung_disk_does_not_hold_up_the_end(tmp_path, monkeypatch, caplog):
    release, close = threading.Event(), Writer.close
    monkeypatch.setattr("ftcore.recording.recorder._CLOSE_S", 0.05)
    monkeypatch.setattr(Writer, "close", lambda *given: (release.wait(5), close(*given)))
    recorded(tmp_path, 0.02)
    (thread,) = [one for one in threading.enumerate() if one.name == "ftcore-recorder"]
    release.set()
    thread.join()
    assert "lacks its end: the disk did not answer" in caplog.text
