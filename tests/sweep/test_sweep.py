import contextlib
import csv
import json
import multiprocessing
import re
import socket

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftcore import InputError
from ftcore.cli.options import load_settings
from ftcore.sweep import workers
from ftcore.sweep.grid import Grid, split_values
from ftcore.sweep.measuring import measure
from ftcore.sweep.results import Results
from tests.helpers.recordings import invoke
from tests.helpers.support import between, rms_nm, simulate, tracking

GRID = ("--vary", "sim.snr=5,40", "--seeds", 2, "--set", "control.law=integrator")
QUICK = (*GRID, "--duration", 0.3)


@pytest.fixture
def ran(tmp_path, monkeypatch):
    """Do the runs in this process and draw nothing, which are both quicker. Lists the runs."""
    runs = []

    def one_by_one(count, to_do):
        for run in to_do:
            runs.append(run)
            yield [(run, measure(run))]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(workers, "_on_processes", one_by_one)
    monkeypatch.setattr("ftcore.sweep.plot.residual_against_snr", lambda results: b"")
    return runs


def grid(*axes, seeds=1, duration_s=0.3):
    def settings_at(point):
        return load_settings(None, ["control.law=integrator", *point], sim={"lockstep": True})

    return Grid(axes, seeds, duration_s, settings_at)


def table(path):
    with path.open(newline="") as stream:
        return list(csv.DictReader(stream))


def test_a_process_that_dies_loses_only_its_own_run(tmp_path, monkeypatch):
    give = workers._Worker.give

    def kill_the_first(worker, run):
        give(worker, run)
        if (run.point, run.seed) == ({"sim.snr": "5"}, 0):
            worker._process.kill()

    monkeypatch.setattr(workers._Worker, "give", kill_the_first)
    output = tmp_path / "a.csv"
    code, result = invoke("sweep", *GRID, "--duration", 3, "--workers", 1, "-o", output)
    assert (code, result["failed"], multiprocessing.active_children()) == (1, 1, [])
    rows = table(output)
    assert [row["status"] for row in rows] == ["failed", "ok", "ok", "ok"]
    assert "died" in rows[0]["error"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    frames = simulate(3, "integrator", snr=40, seed=1)
    frames = between(frames, frames.time_s[tracking(frames)][0] + 2)
    assert float(rows[3]["residual_nm"]) == pytest.approx(rms_nm(frames.residual_um), rel=5e-3)
    assert float(rows[3]["true_residual_nm"]) == pytest.approx(
        rms_nm(frames.true_residual_um), rel=5e-3
    )
    assert float(rows[3]["snr"]) == pytest.approx(np.mean(frames.snr), rel=5e-3)


def test_an_interrupted_sweep_resumes_with_what_is_left_and_what_failed(ran, tmp_path, monkeypatch):
    def unlucky(count, to_do):
        yield [(to_do[0], measure(to_do[0])), (to_do[1], {"error": "=1+1"})]
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(workers, "_on_processes", unlucky)
        assert invoke("sweep", *QUICK) == (130, {"error": "interrupted"})
    assert [row["error"] for row in table(tmp_path / "sweep.csv")] == ["", "'=1+1"]
    code, resumed = invoke("sweep", *QUICK)
    assert (code, resumed["resumed"], len(ran)) == (0, 1, 3)
    assert resumed["rows"] == invoke("sweep", *QUICK, "-o", "whole.csv")[1]["rows"]
    assert invoke("sweep", *QUICK, "--seeds", 3)[1]["resumed"] == 4


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: ("sep=;\n" + re.sub(r"(\d)\.", r"\1,", text.replace(",", ";"))).encode(
            "cp1252"
        ),
        lambda text: text.replace(",", "\t").upper().encode("utf-16"),
        lambda text: (text.replace("\n", ",,\n").replace(",0.975,", ",97.5%,") + ",,,\n").encode(),
        lambda text: (text + text.splitlines()[-1][:20]).encode(),
    ],
)
def test_a_csv_resumes_however_a_spreadsheet_saved_it(tmp_path, save):
    runs, path = grid("sim.snr=2.5,10"), tmp_path / "a.csv"
    first = Results(path, runs, False)
    figures = {"snr": 2.25, "locked_share": 0.975, "fringe_jumps": 3, "wavelength_um": 2.2}
    first.add((run, figures) for run in runs.runs.values())
    path.write_bytes(save(path.read_text()))
    again = Results(path, runs, False)
    assert (again.to_do(), again.ordered()) == ([], first.ordered())


def test_a_users_own_column_is_kept_and_another_grid_is_refused(ran, tmp_path):
    path = tmp_path / "sweep.csv"
    invoke("sweep", *QUICK, "--seeds", 1)
    header, first, second = path.read_text().splitlines()
    path.write_text(f"Remark,{header}\nodd,{second}\n,{first}\n")
    invoke("sweep", *QUICK)
    assert [row["Remark"] for row in table(path)] == ["", "", "odd", ""]
    kept = path.read_bytes()
    for change in (("--duration", 0.4), ("--scenario", "at"), ("--vary", "sim.tau0_ms=4,5")):
        with pytest.raises(InputError, match="another grid"):
            invoke("sweep", *QUICK, *change)
    assert path.read_bytes() == kept
    path.write_text(f"{header}\n{first.replace(',1,', ',2,', 1)}\n")
    with pytest.raises(InputError, match="has format '2'"):
        invoke("sweep", *QUICK)
    path.write_text("my,notes\n")
    with pytest.raises(InputError, match="not a sweep's"):
        invoke("sweep", *QUICK)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--vary", "control.law=gravity,kalman"], "at control.law=kalman"),
        (["--vary", "sim.snrr=1,2"], "Did you mean 'snr'"),
        (["--vary", "sim.disturbance=none,absent.csv"], "absent.csv"),
        (["--vary", "sim.offset_um=[1,0,0,0],[1,0]"], r"at sim.offset_um=\[1,0\]"),
        (["--vary", "sim.snr=3,3.0"], "two runs are the same"),
        (["--vary", "control.integrator_gain=0.1,0.6"], "no effect on the adaptive law"),
        (["--vary", "sim.snr"], "NAME=VALUE"),
        (["--vary", "backend=sim,rmn"], "cannot be varied"),
        (["--seeds", 10**9], "over the limit of 10,000"),
        (["--workers", 0], "--workers"),
        (["-o", "absent/a.csv"], "cannot write"),
    ],
)
def test_a_bad_grid_is_refused_before_any_run(ran, tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        invoke("sweep", *arguments)
    assert (ran, list(tmp_path.iterdir())) == ([], [])


@given(
    st.lists(st.recursive(st.integers() | st.text(',[]"\\ a'), st.lists, max_leaves=4), min_size=1)
)
def test_values_are_split_only_between_them(values):
    texts = [json.dumps(value) for value in values]
    assert split_values(" , ".join(texts)) == texts


def test_dask_that_is_absent_is_named(ran, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(InputError, match="extra"):
        invoke("sweep", "--dask", "tcp://127.0.0.1:8786")


def test_a_dask_cluster_gives_the_same_rows(ran, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, **options
    ) as cluster:
        _, result = invoke("sweep", *QUICK, "--dask", cluster.scheduler_address, "-o", "dask.csv")
    assert not ran
    assert result["rows"] == invoke("sweep", *QUICK)[1]["rows"]
    monkeypatch.setattr(workers, "_CONNECT_S", 0.1)
    with contextlib.closing(socket.socket()) as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            invoke("sweep", *QUICK, "--dask", f"127.0.0.1:{deaf.getsockname()[1]}", "-o", "b.csv")


def test_a_benchs_actuators_and_recordings_are_left_alone(ran, tmp_path, monkeypatch):
    monkeypatch.setenv("FTCORE_ACTUATORS", "absent")
    monkeypatch.setenv("FTCORE_RECORD__DIRECTORY", str(tmp_path / "night"))
    code, figures = invoke("sweep", "--vary", "sim.snr=40", "--duration", 0.02)
    assert (code, figures["failed"]) == (0, 0)
    assert not (tmp_path / "night").exists()


def test_an_interrupted_overwrite_leaves_no_old_rows(ran, tmp_path, monkeypatch):
    def interrupt(count, to_do):
        raise KeyboardInterrupt

    (tmp_path / "sweep.csv").write_text("run,status\nold,ok\n")
    monkeypatch.setattr(workers, "_on_processes", interrupt)
    assert invoke("sweep", "--vary", "sim.snr=40", "--overwrite")[0] == 130
    assert table(tmp_path / "sweep.csv") == []
