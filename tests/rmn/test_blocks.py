import subprocess
import sys
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ftcore
from ftcore import InputError
from ftcore.nodes import Request, WaveformTable
from ftcore_rmn import layout
from ftcore_rmn.access import Reader, Writer
from ftcore_rmn.commands import status
from ftcore_rmn.feed import FeedReader, FeedWriter
from ftcore_rmn.mapping import Ring
from ftcore_rmn.settings import RingSettings
from ftcore_rmn.slots import read_request, request_words
from tests.helpers.ring import hammer
from tests.helpers.support import ROOT, command

WORDS = st.lists(st.integers(0, 2**32 - 1) | st.integers(0, 5), max_size=60)


@pytest.fixture
def ring(tmp_path):
    return Ring(RingSettings(path=tmp_path / "ring"))


def test_the_checksum_is_zlibs_and_the_sequence_skips_zero(ring):
    memory, payload = ring.view(layout.COMMAND), np.arange(50, dtype=np.uint32) ** 5
    memory[[layout.BEFORE, layout.AFTER]] = 2**32 - 1
    Writer(ring, layout.COMMAND, 9).write(payload)
    checksum = zlib.crc32(np.r_[np.uint32([1, 9, 50]), payload].tobytes())
    assert memory[:5].tolist() == [1, 9, 50, checksum, 1]
    assert Reader(ring, layout.COMMAND).read().tolist() == payload.tolist()


def test_a_million_reads_against_another_process_are_never_torn(ring):
    block = hammer.frame_block(ring.path)
    with subprocess.Popen(
        [sys.executable, "-m", "tests.helpers.ring.hammer", ring.path], cwd=ROOT
    ) as writer:
        try:
            copies, writes, torn = hammer.read_until(
                block, np.zeros(hammer.WORDS, np.uint32), 1_000_000
            )
        finally:
            writer.kill()
    assert writes > 10
    assert (copies, torn, block.damaged) == (1_000_000, 0, 0)


def test_every_flipped_bit_is_caught_and_counted(ring):
    memory, payload = ring.view(layout.COMMAND), np.arange(10, dtype=np.uint32)
    writer, reader = Writer(ring, layout.COMMAND, 9), Reader(ring, layout.COMMAND)
    looks_unfinished = 0
    for bit in range(32 * 15):
        writer.write(payload)
        memory[bit // 32] ^= np.uint32(1 << bit % 32)
        looks_unfinished += memory[layout.BEFORE] == int(memory[layout.AFTER]) + 1
        assert reader.read() is None
        assert reader.read() is None
    assert reader.damaged == 32 * 15 - looks_unfinished >= 32 * 15 - 2
    writer.mend()
    assert reader.read().tolist() == payload.tolist()


def test_the_feed_joins_long_messages_and_loses_only_whole_ones(ring):
    writer, reader = FeedWriter(ring, 5), FeedReader(ring, 5)
    for number in range(100):
        writer.post(np.full(10_000, number, np.uint32))  # three blocks each
    messages = reader.take()
    assert [message[0] for message in messages] == list(range(15, 100))
    assert all(len(message) == 10_000 and np.ptp(message) == 0 for message in messages)


def test_a_request_survives_the_ring():
    table = WaveformTable(((0.1, -2.0), (10.0, 0.0)), 8, 2**40)
    request = Request(
        3, (0.3, 0.0), (1.5, 0.0), (0.0, -0.7), (table,) * 2, False, 2, 1, True, 2**35
    )
    assert read_request(request_words(request, 2), 2) == request
    with pytest.raises(ftcore.InputError, match=r"wrong geometry.* 2 telescopes.* has 4"):
        read_request(request_words(request, 2), 4)


@given(WORDS)
def test_any_words_are_a_request_or_are_refused(words):
    try:
        assert len(read_request(np.array([1, 2, *words], np.uint32), 2).setpoint) == 2
    except ftcore.InputError as error:
        assert "request" in str(error)  # noqa: PT017


def test_a_device_takes_the_same_path_as_a_file():
    ring = Ring(RingSettings(path="/dev/zero"))
    Writer(ring, layout.COMMAND, 1).write(np.uint32([7]))
    ring.refresh()
    assert (ring.is_file, Reader(ring, layout.COMMAND).read().tolist()) == (False, [7])


def test_a_ring_at_an_offset_leaves_what_is_before_it(tmp_path):
    (path := tmp_path / "card").write_bytes(b"x" * 2**16 + bytes(2**24))
    assert Ring(RingSettings(path=path, offset_bytes=2**16)).size == 2**24
    assert path.read_bytes().startswith(b"x" * 2**16 + b"FTRM")


def test_asking_for_the_status_makes_no_ring(tmp_path):
    with pytest.raises(InputError, match="there is no ring at"):
        status()
    assert not list(tmp_path.iterdir())


def test_a_readers_exit_leaves_the_ring_in_place(ring):
    before = ring.path.stat().st_ino
    assert "layout version 1" in command("rmn", "status").stdout
    assert ring.path.stat().st_ino == before


def test_a_ring_whose_maker_was_killed_is_finished(tmp_path):
    (path := tmp_path / "ring").write_bytes(b"ftcore is making this ring" + bytes(2**20))
    assert Ring(RingSettings(path=path)).size == path.stat().st_size == 24 * 2**20


def test_a_new_ring_is_private_and_has_real_pages(ring):
    facts = ring.path.stat()
    assert facts.st_mode & 0o077 == 0
    assert facts.st_blocks * 512 >= facts.st_size == 24 * 2**20


@pytest.mark.parametrize(
    ("start", "size", "message"),
    [
        (b"FTRM\2\0\0\0", 2**24, "has layout version 2, and this release has version 1"),
        (b"my thesis", 2**24, "not an ftcore ring"),
        (b"my notes", 8, "too small: it has 7.63e-06 MiB, and needs 16"),
        (b"FTRM\1\0\0\0\0\0\0\2", 2**24, "too small: it has 16 MiB, and needs 32"),
    ],
)
def test_a_file_that_is_no_good_is_refused_by_name_and_left_alone(tmp_path, start, size, message):
    (path := tmp_path / "ring").write_bytes(content := start.ljust(size, b"\0"))
    with pytest.raises(ftcore.InputError, match=message):
        Ring(RingSettings(path=path))
    assert path.read_bytes() == content


def test_a_size_too_small_and_a_missing_folder_are_refused(tmp_path):
    with pytest.raises(ftcore.InputError, match=r"too small: it has 8 MiB.*rmn.size_mib"):
        Ring(RingSettings(path=tmp_path / "ring", size_mib=8))
    with pytest.raises(ftcore.InputError, match="No such file"):
        Ring(RingSettings(path=tmp_path / "absent/ring"))


def test_the_layout_page_has_every_address():
    page = (ROOT / "docs/ring-layout.md").read_text()
    places = [one for one in vars(layout).values() if isinstance(one, layout.Place)]
    places += [*layout.PRESENCE.values(), layout.FEED[0], layout.INSTRUMENTS[0].presence]
    assert [place for place in places if f"`0x{place.start:06X}`" not in page] == []
    places += [*layout.FEED, *(place for slot in layout.INSTRUMENTS for place in slot)]
    ordered = sorted(set(places))
    assert all(a.start + a.size <= b.start for a, b in zip(ordered, ordered[1:], strict=False))  # noqa: RUF007
