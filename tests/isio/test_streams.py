"""Reading and writing streams that other programs made."""

import os
import shutil
import struct
import threading
import time

import numpy as np
import posix_ipc
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ftcore
from ftcore import InputError
from ftcore.local.hardware import find_backend
from ftcore.realtime.devices.driver import Driver
from ftcore_isio.backend import StreamBackend
from ftcore_isio.settings import IsioSettings
from ftcore_isio.streams.layouts import LAYOUTS, Header, read_header
from ftcore_isio.streams.stream import OwnStream, Stream
from tests.helpers.processes import until
from tests.helpers.streams import hammer
from tests.helpers.streams.files import OFFSETS, TYPES, StreamFile, driver, mirrors

IMAGE = np.arange(12).reshape(3, 4)


def next_frame(opened):
    until(lambda: opened.read(0.02), "a frame")
    return opened.pixels


def test_the_files_of_the_three_libraries_read_rightly(data, tmp_path):
    names = [shutil.copyfile(path, tmp_path / path.name).name for path in data.glob("streams/*")]
    mirrors(tmp_path)
    with driver(tmp_path, (2.1, 2.2, 2.3), frames=names) as opened:
        assert next_frame(opened).tolist() == [list(range(1024))] * 3
        assert opened.number == 7


@pytest.mark.parametrize("layout", ["0.0.01", "1.04", "2.00"])
def test_our_own_streams_have_the_form_of_the_libraries(data, tmp_path, layout):
    theirs = (data / f"streams/layout_{layout}.im.shm").read_bytes()
    header = Header(LAYOUTS[layout], (32, 32), 6)
    with OwnStream(tmp_path / "ours.im.shm", header) as ours:
        content = ours.path.read_bytes()
    count_at, pixels_at = OFFSETS[layout]
    keywords_at, keywords_end = (
        pixels_at + 4096,
        pixels_at + 4096 + 10 * header.layout.keyword_bytes,
    )
    assert len(content) == len(theirs) - (keywords_end - keywords_at)
    for span in (slice(32), slice(112, 152), slice(count_at - 6, count_at)):
        assert content[span] == theirs[span]
    if layout == "2.00":  # The third word of a semaphore says that processes share it.
        assert content[keywords_at + 8 :][:4] == theirs[keywords_end + 8 :][:4]
    assert not list(tmp_path.glob("*.shm"))


def test_every_real_datatype_is_read_in_every_layout(tmp_path):
    images = []
    for number, code in enumerate(TYPES):
        limits = np.finfo(code) if code[0] == "f" else np.iinfo(code)
        images.append(np.array([[limits.min, 0, 1, 100, limits.max]], code))
        StreamFile(tmp_path, code, images[-1], list(OFFSETS)[number % 4])
    mirrors(tmp_path)
    with driver(tmp_path, np.linspace(2, 2.4, 10).tolist(), frames=TYPES) as opened:
        assert next_frame(opened).tolist() == [image[0].astype(float).tolist() for image in images]


@pytest.mark.parametrize(
    ("layout", "rule", "newest"),
    [("1.04", None, 2), ("0.0.01", None, 1), ("0.0.01", "cnt1", 2), ("xaosim", "cnt0", 3)],
)
def test_a_circular_buffer_gives_its_newest_slice(tmp_path, layout, rule, newest):
    cube = np.add.outer(100 * np.arange(5), IMAGE).astype("u2")
    StreamFile(tmp_path, "camera", cube, layout, circular=layout != "xaosim").write(cube, 9, cnt1=2)
    mirrors(tmp_path)
    with driver(tmp_path, newest_slice=rule) as opened:
        assert next_frame(opened).tolist() == [cube[newest].ravel().tolist()]


def test_a_third_axis_that_is_not_circular_is_a_stack_of_images(tmp_path):
    StreamFile(tmp_path, "camera", np.array([IMAGE, -IMAGE], "f4"))
    mirrors(tmp_path)
    with driver(tmp_path, (2.1, 2.3)) as opened:
        assert next_frame(opened).tolist() == [list(range(12)), list(range(0, -12, -1))]


def test_other_layouts_are_refused_by_name(tmp_path):
    def refusal():
        with pytest.raises(InputError, match=r"camera\.im\.shm") as caught:
            driver(tmp_path)
        return str(caught.value)

    mirrors(tmp_path)
    assert "there is no stream" in refusal()
    StreamFile(tmp_path, "camera", IMAGE, version="1.03")
    assert "the layout '1.03'" in refusal()
    StreamFile(tmp_path, "camera", IMAGE, version="camera")
    assert "dao's own layout" in refusal()
    StreamFile(tmp_path, "camera", IMAGE, "2.00").put(4496, IMAGE.tobytes())
    assert "built for dao" in refusal()
    StreamFile(tmp_path, "camera", IMAGE.astype("c8"))
    assert "complex numbers" in refusal()
    os.truncate(StreamFile(tmp_path, "camera", IMAGE).path, 400)
    assert "too short" in refusal()


@given(
    st.dictionaries(st.integers(0, 300), st.integers(0, 255), max_size=6),
    st.sampled_from([*OFFSETS]),
)
def test_a_damaged_header_is_refused_or_fits_its_file(tmp_path_factory, damage, layout):
    stream = StreamFile(tmp_path_factory.getbasetemp(), "damaged", IMAGE, layout)
    for offset, byte in damage.items():
        stream.put(offset if offset % 2 else 112 + offset % 40, bytes([byte]))
    with stream.path.open("rb") as file:
        try:
            header = read_header(file.fileno())
        except InputError:
            return
    assert header.layout.pixels_at + header.pixel_bytes <= stream.path.stat().st_size


def test_a_frame_that_is_being_written_or_is_only_on_one_stream_is_not_taken(tmp_path):
    first, second = (StreamFile(tmp_path, name, IMAGE) for name in ("k1", "k2"))
    mirrors(tmp_path)
    with driver(tmp_path, (2.1, 2.3), frames=["k1", "k2"]) as opened:
        next_frame(opened)
        first.write(IMAGE + 1, 2)
        assert not opened.read(0.15)
        second.put(second.count_at + 24, b"\1")
        second.write(IMAGE + 1, 2)
        assert not opened.read(0.15)
        second.put(second.count_at + 24, b"\0")
        assert next_frame(opened)[:, 0].tolist() == [1, 1]


@pytest.fixture(scope="module")
def writer(tmp_path_factory):
    return hammer.build("writer", tmp_path_factory.mktemp("writer"))


@pytest.mark.parametrize(
    ("order", "ahead"), list(zip(hammer.ORDERS.values(), (0, 1, -1, 0, 40), strict=True))
)
def test_no_frame_is_torn_or_mismatched_whatever_the_order_of_writing(
    writer, tmp_path, order, ahead
):
    with (
        hammer.written_streams(writer, tmp_path, order, 5e-4, (100, 100 + ahead)) as (streams, _),
        hammer.camera_port(tmp_path, streams, 5e-4) as port,
    ):
        assert hammer.faults(port, 1000) == (0, 0, 0)


def test_counts_that_slip_apart_are_matched_again(tmp_path):
    streams = [StreamFile(tmp_path, name, 0 * IMAGE) for name in ("k1", "k2")]
    mirrors(tmp_path)
    frames = []
    with driver(tmp_path, (2.1, 2.3), frames=["k1", "k2"], frame_period_s=0.02) as opened:
        for frame in range(1, 16):
            for stream, count in zip(streams, (frame + 1 - (frame > 3), frame + 1), strict=True):
                if stream.count != count:  # The first loses frame 4.
                    stream.write(0 * IMAGE + frame, count)
                frames += [opened.pixels[:, 0].tolist()] if opened.read(0) else []
            for _ in range(3):
                frames += [opened.pixels[:, 0].tolist()] if opened.read(0.007) else []
    assert all(first == second for first, second in frames)
    assert max(frames)[0] > 8


def test_a_stream_may_come_late_and_be_made_again(tmp_path, caplog):
    mirrors(tmp_path)
    late = threading.Timer(0.2, StreamFile, (tmp_path, "camera", IMAGE))
    late.start()
    with driver(tmp_path, wait_s=60) as opened:
        late.join()
        assert next_frame(opened)[0, 1] == 1
        (tmp_path / "camera.im.shm").unlink()
        StreamFile(tmp_path, "camera", IMAGE[:2])
        until(lambda: "is now 4 × 2 int64, and not 4 × 3" in caplog.text, "a warning")
        assert not opened.read(0.02)
        StreamFile(tmp_path, "camera", 2 * IMAGE.astype("f4"), "0.0.01")
        assert next_frame(opened)[0, 1] == 2


def test_streams_that_are_cut_to_nothing_kill_nobody_and_are_not_resized(tmp_path):
    streams = [StreamFile(tmp_path, "camera", IMAGE), *mirrors(tmp_path)]
    with driver(tmp_path, max_step_volts=0.25) as opened:
        next_frame(opened)
        opened.volts[:] = 0.75
        for _ in range(3):
            opened.write()
        for stream in streams:
            os.truncate(stream.path, 0)
        opened.write()
        assert not opened.read(0.01)
        assert [stream.path.stat().st_size for stream in streams] == [0, 0, 0]
        again = mirrors(tmp_path)
        opened.write()
        assert again[0].pixels[0, 0] == 0.25  # A mirror that is back at zero is not thrown.


@pytest.mark.parametrize("layout", OFFSETS)
def test_each_mirror_is_filled_with_its_volts_and_counted(tmp_path, layout):
    StreamFile(tmp_path, "camera", IMAGE)
    first, second = mirrors(tmp_path, layout, "f4")
    first.write(np.full((2, 2), 0.5), 10)
    with driver(tmp_path) as opened:
        next_frame(opened)
        assert opened.feedback[:2].tolist() == [0.5, 0]
        for volts, sent in (([0.25, -0.5], [0.25, -0.5]), ([np.nan, -9], [0.25, -1])):
            opened.volts[:] = volts
            opened.write()
            assert [np.unique(one.pixels).tolist() for one in (first, second)] == [
                sent[:1],
                sent[1:],
            ]
    assert (first.count, second.count, first.write_flag) == (12, 3, 0)


def test_one_stream_may_hold_all_the_mirrors_as_whole_numbers(tmp_path):
    StreamFile(tmp_path, "camera", IMAGE)
    piezos = StreamFile(tmp_path, "piezos", np.full(3, 32768, "u2"))
    with pytest.raises(InputError, match="whole numbers from 0 to 65535"):
        driver(tmp_path, mirrors=["piezos"], max_volts=30000)
    with driver(tmp_path, mirrors=["piezos"], max_volts=30000, zero_volts=32768) as opened:
        opened.volts[:] = -100.4, 0.6, 1e6
        opened.write()
    assert piezos.pixels.tolist() == [32668, 32769, 62768]
    for limits in ({"max_volts": 100.6}, {"max_step_volts": 0.4}):
        with pytest.raises(InputError, match="give whole numbers"):
            driver(tmp_path, mirrors=["piezos"], zero_volts=32768, **limits)


def test_delay_lines_start_within_their_range_and_keep_to_their_speed(tmp_path):
    StreamFile(tmp_path, "camera", IMAGE)
    mirrors(tmp_path)
    isio = {"delay_lines": "lines", "delay_line_range_um": 1000, "delay_line_speed_um_per_s": 500}
    StreamFile(tmp_path, "lines", np.array([0.0, 1500.0]))
    with pytest.raises(InputError, match="a delay line at 1500 µm"):
        driver(tmp_path, **isio)
    lines = StreamFile(tmp_path, "lines", np.zeros(2))
    with driver(tmp_path, **isio) as opened:
        opened.delay_line_um[:], started_s = 1000, time.monotonic()
        for _ in range(5):
            opened.write()
            time.sleep(0.002)
        assert 500 * 0.008 <= lines.pixels[0] <= 500 * (time.monotonic() - started_s)


def test_mirrors_with_no_limit_are_refused(tmp_path):
    StreamFile(tmp_path, "camera", IMAGE)
    mirrors(tmp_path)
    backend = StreamBackend(IsioSettings(directory=tmp_path, mirrors=["m1", "m2"]))
    abcd = [[1, 1, 2, 0], [1, 1, 0, -2], [1, 1, -2, 0], [1, 1, 0, 2]]
    backend.take_calibration_file(ftcore.Calibration([2.2], [abcd], [[1.0], [1.0]], stroke=None))
    with pytest.raises(InputError, match=r"give isio\.max_volts"):
        backend.discover()


@pytest.mark.parametrize("layout", ["0.0.01", "2.00"])
def test_the_mirrors_server_is_woken_and_a_free_semaphore_is_taken_and_given_back(tmp_path, layout):
    def posts(stream, number):
        if layout == "2.00":
            return stream.path.read_bytes()[384 + 96 + 32 * number]
        name = f"{str(tmp_path).replace('/', '.')}.{stream.name}_sem{number:02}"
        semaphore = posix_ipc.Semaphore(name)
        value = semaphore.value
        semaphore.close()
        return value

    header = Header(LAYOUTS[layout], (3, 4), 10)
    names = ("camera", "m1", "m2", "dm1")
    camera, m1, _, dm1 = streams = [OwnStream(tmp_path / f"{n}.im.shm", header) for n in names]
    readers = np.memmap(camera.path, np.int32, "r+", header.readers_at, (10,))
    readers[9], readers[8] = os.getppid(), 2**22 + 1  # alive, and beyond any process id
    try:
        with driver(tmp_path, wake=["dm1:1"]) as opened:
            assert readers[7:].tolist() == [-1, os.getpid(), os.getppid()]
            for _ in range(12):
                opened.write()
        assert [posts(dm1, 0), posts(dm1, 1), posts(m1, 0), posts(m1, 9)] == [0, 10, 10, 10]
        assert readers[8] == -1
    finally:
        for stream in streams:
            stream.close()


def test_a_frames_time_is_used_only_if_it_agrees_with_its_arrival(tmp_path):
    camera = StreamFile(tmp_path, "camera", IMAGE)
    mirrors(tmp_path)
    with driver(tmp_path) as opened:
        next_frame(opened)
        for count, (ahead_s, is_used) in enumerate([(0, True), (37, True), (3600, False)], start=2):
            before_ns, written_ns = time.monotonic_ns(), time.time_ns() + ahead_s * 10**9
            camera.put(200, struct.pack("<2q", *divmod(written_ns, 10**9)))
            camera.write(IMAGE, count)
            next_frame(opened)
            assert (before_ns <= opened.stamp[1] <= time.monotonic_ns()) == is_used
            assert is_used or opened.stamp[1] == 0


def test_another_programs_stream_is_never_replaced(tmp_path):
    header = Header(LAYOUTS["1.04"], (3, 4), 10)
    theirs = StreamFile(tmp_path, "theirs", IMAGE)
    with OwnStream(tmp_path / "ours.im.shm", header) as ours:
        left = ours.path.read_bytes()
        for path in (theirs.path, ours.path):
            with pytest.raises(InputError, match="another program's"):
                OwnStream(path, header)
    assert theirs.pixels.tolist() == IMAGE.tolist()
    ours.path.write_bytes(left)  # as a killed ftcore would leave it
    with OwnStream(ours.path, header), Stream(ours.path) as again:
        assert again.shape == (3, 4)


@pytest.mark.parametrize(
    ("isio", "cause"),
    [
        ({"frames": [], "mirrors": []}, "name the streams"),
        ({"frames": ["../camera"]}, "no folder"),
        ({"mirrors": ["m1", "m1"]}, "'m1' is named twice"),
        ({"max_volts": None}, "give isio.max_volts"),
        ({"max_volts": None, "max_step_volts": 0.1}, "needs isio.max_volts"),
        ({"telescopes": 3}, "2 by isio.mirrors, 3 by isio.telescopes"),
        ({"wake": ["dm1"]}, "as in 'dm1:1'"),
        ({"wake": ["camera:1"]}, "no semaphore 1 to post"),
        ({"delay_lines": "camera2"}, "needs isio.delay_line_range_um"),
        ({"mirrors": [], "telescopes": 2}, "has no actuators"),
        ({"frames": []}, "has no camera"),
    ],
)
def test_bad_settings_are_named(tmp_path, isio, cause):
    StreamFile(tmp_path, "camera", IMAGE)
    mirrors(tmp_path)
    with pytest.raises(InputError, match=cause):
        driver(tmp_path, **isio)


def test_the_camera_and_the_mirrors_each_work_beside_another_backend(tmp_path):
    def paired(backend, actuators, **isio):
        isio = {"directory": tmp_path, "frame_period_s": 1.1e-3} | isio
        channels = {"wavelengths_um": [2.2]}
        settings = ftcore.Settings(
            backend=backend, actuators=actuators, isio=isio, channels=channels, sim=sim
        )
        pair, known = find_backend(settings)
        return Driver(pair, 2, known.shape)

    sim = {"scenario": "quiet", "telescopes": 2}
    StreamFile(tmp_path, "camera", IMAGE)
    first, _ = mirrors(tmp_path)
    with paired("isio", "sim", frames=["camera"], telescopes=2) as opened:
        assert next_frame(opened).tolist() == [list(range(12))]
    with paired("sim", "isio", mirrors=["m1", "m2"], max_volts=1) as opened:
        next_frame(opened)
        opened.volts[:] = 0.25
        opened.write()
    assert first.pixels[0, 0] == 0.25
