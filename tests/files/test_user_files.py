import os
import random
import subprocess
import sys
import warnings

import numpy as np
import pytest

import ftcore
from ftcore import InputError
from ftcore.files.fits import open_fits
from tests.helpers.toy_bench import true_calibration

HOMELESS = """
import os, pwd, sys, warnings
pwd.getpwuid = {}.__getitem__
show = warnings.showwarning
import ftcore
from tests.helpers.toy_bench import true_calibration
true_calibration().save(sys.argv[1])
ftcore.Calibration.load(sys.argv[1])
assert warnings.showwarning is show and "XDG_CONFIG_HOME" not in os.environ
"""


@pytest.fixture
def saved(tmp_path):
    true_calibration().save(path := tmp_path / "c.fits")
    return path


def test_a_user_with_no_home_saves_and_loads(tmp_path):
    names = [name for name in os.environ if name != "HOME" and not name.startswith("XDG_")]
    command = [sys.executable, "-c", HOMELESS, tmp_path / "c"]
    subprocess.run(command, env={name: os.environ[name] for name in names}, check=True)


def test_an_unknown_users_home_is_a_missing_folder():
    with pytest.raises(InputError, match="cannot read"):
        ftcore.Calibration.load("~no-such-user/c.fits")
    with pytest.raises(InputError, match="cannot write"):
        true_calibration().save("~no-such-user/c.fits")


def test_the_hosts_warnings_show_while_a_file_is_open(saved):
    with pytest.warns(UserWarning, match="mine"), open_fits(saved, 2**20):
        warnings.warn("mine", stacklevel=1)


@pytest.mark.parametrize(
    ("good", "bad", "message"),
    [
        (b"XTENSION= 'IMAGE   '", b"XTENSION= 'IMAGE    ", "is damaged"),
        (b"T / conforms", b"F / conforms", "header 1 is not standard"),
        (b"SI", b"\x1f\x9d", "Run gunzip"),
    ],
)
def test_a_spoilt_start_is_refused_by_name(saved, good, bad, message):
    saved.write_bytes(saved.read_bytes().replace(good, bad, 1))
    with pytest.raises(InputError, match=message):
        ftcore.Calibration.load(saved)


def test_damaged_bytes_give_the_calibration_or_an_input_error(saved):
    whole, dice, true = saved.read_bytes(), random.Random(0), true_calibration()
    used = [at for at, byte in enumerate(whole) if byte not in b" \0"]
    for at in dice.sample(used, 40):
        saved.write_bytes(whole[:at] + dice.randbytes(1) + whole[at + 1 :])
        try:
            found = ftcore.Calibration.load(saved)
        except InputError:
            continue
        np.testing.assert_equal(vars(found), vars(true))
