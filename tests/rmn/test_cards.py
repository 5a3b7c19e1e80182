"""Every node has its own copy of the ring, and some writes never reach the others."""

import asyncio
import subprocess

import numpy as np
import pytest

import ftcore
from ftcore.compiled import entry
from ftcore.nodes import Gateway, Request
from ftcore.realtime import now_ns
from ftcore.testing import simulated_tracker
from ftcore_rmn import layout, mapping, presence
from ftcore_rmn.access import Reader, Writer, open_ring
from ftcore_rmn.blocks import Block, await_block, write_again
from ftcore_rmn.feed import FeedReader, FeedWriter
from ftcore_rmn.presence import Life, Post, Watch
from ftcore_rmn.roles.desk import Desk
from ftcore_rmn.settings import RingSettings
from ftcore_rmn.slots import read_reply, request_words
from tests.helpers.faulty_backend import Faulty
from tests.helpers.processes import until
from tests.helpers.ring import cards
from tests.helpers.ring.apart import SETPOINT_UM, Apart
from tests.helpers.ring.fibre import Fibre
from tests.helpers.ring.nodes import bridged, eventually
from tests.helpers.serving import PATIENT_RING
from tests.helpers.support import ROOT

pytestmark = pytest.mark.skipif(not cards.AVAILABLE, reason="the stand-in is for x86-64 Linux")

SLOT, FITTER = layout.INSTRUMENTS[0], layout.PRESENCE["fitter"]


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return cards.build(tmp_path_factory.mktemp("card"))


@pytest.fixture
def fibre(tmp_path, library, monkeypatch):
    monkeypatch.setattr(mapping, "time", Listening(fibre := Fibre(tmp_path, seed=1)))
    with cards.plugged(library):
        yield fibre
    assert not any(card.other_stores for card in fibre.cards.values())


class Listening:
    """In place of the time for which a new node listens, the `others` beat once."""

    def __init__(self, fibre):
        self._fibre, self.others = fibre, lambda: None

    def sleep(self, seconds):
        self.others()
        self._fibre.carry()


def boot(fibre, name, **settings):
    return open_ring(RingSettings(path=fibre.switch_on(name), **PATIENT_RING | settings))


def lose_word(fibre, place, word):
    fibre.cut(place.start + 4 * word, 4, 1)


def beat(post):
    post._beaten_s = 0.0
    post.tend()


def claimed(ring, place, name="node"):
    post = Post(ring, place, name)
    post.try_claim()
    return post


def test_the_fibre_carries_only_later_writes_and_drops_and_delays_them(fibre):
    first = boot(fibre, "first")
    first.words[2000] = 7
    second = boot(fibre, "second")
    fibre.loss = 0.1
    for index in range(3000, 5000):
        first.words[index] = 1
    fibre.carry()
    assert (second.words[2000], int(second.words[3000:5000].sum())) == (
        0,
        pytest.approx(1800, abs=50),
    )
    fibre.loss = 0
    first.words[2000] = 7
    fibre.carry()
    fibre.delay_s = 1e6
    first.words[2000] = 8
    fibre.carry()
    assert second.words[2000] == 7


def test_a_card_is_touched_32_bits_at_a_time_and_a_repeat_is_not_read_again(tmp_path, library):
    with cards.plugged(library, audit=True):
        audit, ring = cards.Audit(library), boot(Fibre(tmp_path), "audited")
        post, reader = claimed(ring, FITTER), Reader(ring, layout.MODEL)
        post.keep(layout.MODEL, "a model").write(np.arange(500, dtype=np.uint32))
        model = reader.read()
        beat(post)
        before = audit.reads
        beat(post)
        assert reader.read() is model
        assert (model[-1], audit.reads - before) == (499, 7)
        post.release()
        assert audit.widths() == {"DWORD"}


def test_a_late_card_learns_the_header_even_over_what_it_held_at_power_up(fibre):
    first = boot(fibre, "first", size_mib=20)
    mapping.time.others = first.refresh
    assert boot(fibre, "blank").size == 20 * 2**20
    fibre.switch_on("garbled")
    fibre.cards["garbled"].words[:1024] = 0xDEAD
    assert boot(fibre, "garbled").size == 20 * 2**20


@pytest.mark.parametrize("word", range(3))
def test_a_header_that_lost_a_word_is_still_a_ring(fibre, word):
    fibre.switch_on("second")
    fibre.cut(4 * word, 4, 100)
    boot(fibre, "first")
    assert boot(fibre, "second").words[:3].tolist() == [layout.MAGIC, 1, 24 * 2**20]


def test_a_blank_card_is_not_formatted_over_a_ring_of_another_version(fibre):
    first = boot(fibre, "first")
    first._header[1], mapping.time.others = 2, first.refresh
    with pytest.raises(ftcore.InputError, match="has layout version 2"):
        boot(fibre, "second")


def test_a_kept_block_arrives_whichever_word_of_it_is_lost(fibre):
    ring, reader = boot(fibre, "a"), Reader(boot(fibre, "b"), SLOT.request)
    for word in range(layout.PAYLOAD + 8):
        payload = np.arange(8 + word, dtype=np.uint32) + 100 * (word + 1)
        fibre.cut(SLOT.request.start + 4 * word, 4, 3)
        writer = Writer(ring, SLOT.request, word + 1)  # Every word differs from the last block's.
        writer.write(payload)
        fibre.carry()
        assert reader.read() is None
        writer.mend()
        fibre.carry()
        assert reader.read().tolist() == payload.tolist()


def test_a_long_block_that_never_arrives_whole_adds_up(fibre):
    post, payload = claimed(boot(fibre, "a"), FITTER), np.arange(1, 10_001, dtype=np.uint32)
    post.keep(layout.MODEL, "a model").write(payload)
    reader, fibre.loss, found = Reader(boot(fibre, "late"), layout.MODEL), 0.01, []
    for _ in range(25):
        beat(post)
        fibre.carry()
        found += [words for words in [reader.read()] if words is not None]
    assert reader.damaged >= 1
    assert np.array_equal(found[0], payload)


def test_a_damaged_heartbeat_does_not_free_a_role(fibre):
    first, second = boot(fibre, "a"), boot(fibre, "b")
    lose_word(fibre, FITTER, layout.CHECKSUM)
    holder = claimed(first, FITTER)
    fibre.carry()
    rival = Post(second, FITTER, "fitter")
    assert not rival.is_free()
    beat(holder)
    fibre.carry()
    with pytest.raises(presence.SecondWriterError):
        rival.is_free()


def test_a_role_that_holds_only_garbage_is_free_after_the_timeout(fibre):
    ring = boot(fibre, "a", timeout_s=0.2)
    fibre.cards["a"].words[FITTER.start // 4 :][:256] = np.arange(7, 263) ** 3
    until(Post(ring, FITTER, "fitter").try_claim, "the role")


def test_last_words_survive_the_loss_of_one(fibre):
    post, watch = claimed(boot(fibre, "a"), FITTER), Watch(boot(fibre, "b"), FITTER)
    lose_word(fibre, FITTER, layout.PAYLOAD)
    post.release("a loose cable")
    fibre.carry()
    watch.look()
    assert (watch.life, watch.message) == (Life.FAILED, "a loose cable")


def test_the_feed_is_whole_with_one_word_in_a_hundred_lost(fibre):
    writer, reader = FeedWriter(boot(fibre, "a"), 5), FeedReader(boot(fibre, "b"), 5)
    fibre.loss = 0.01
    for number in range(1, 21):
        writer.post(np.full(1000, number, np.uint32))
    fibre.carry()
    assert [message.sum() for message in reader.take()] == list(range(1000, 21_000, 1000))


def test_a_newcomer_that_finds_the_feeds_head_damaged_is_not_told_old_news(fibre):
    writer, ring = FeedWriter(boot(fibre, "a"), 5), boot(fibre, "b")
    fibre.cut(layout.FEED_HEAD.start + 4 * layout.OWNER, 4, 3)
    writer.post(np.uint32([1]))
    fibre.carry()
    reader, taken = FeedReader(ring, 5), []
    for number in (2, 3):
        writer.post(np.uint32([number]))
        fibre.carry()
        taken += [message[0] for message in reader.take()]
    assert taken[-1:] == [3]
    assert 1 not in taken


@entry
def await_for_a_minute(block, payload):
    return await_block(block, payload, (0, 0), now_ns() + 60 * 10**9)


async def test_a_frame_that_gets_no_answer_is_offered_again(fibre):
    path, ring = fibre.switch_on("bridge"), boot(fibre, "loop")
    driver = claimed(ring, layout.PRESENCE["driver"])
    async with bridged(Faulty(), path=path, **PATIENT_RING) as (bridge, _):
        while bridge._relay.driver[0] != driver.owner or not bridge.figures["frames"]:
            beat(driver)
            fibre.carry()
            await asyncio.sleep(0.005)
        fibre.carry()
        stored = []

        def is_repeated():
            addresses, values = fibre.cards["bridge"].take_writes()
            stored.extend(values[addresses == layout.FRAME.start // 4 + layout.AFTER])
            return len(set(stored)) < len(stored)

        await eventually(is_repeated)


async def test_a_frame_with_a_gap_is_taken_once_a_repeat_has_filled_it(fibre):
    writer = Writer(boot(fibre, "bridge"), layout.FRAME, 9)
    frames = Block(boot(fibre, "loop").view(layout.FRAME))
    lose_word(fibre, layout.FRAME, layout.PAYLOAD + 1)
    writer.write_once(np.uint32([4, 5, 6]))
    fibre.carry()
    frame = np.zeros(3, np.uint32)
    taking = asyncio.create_task(asyncio.to_thread(await_for_a_minute, frames, frame))
    await eventually(lambda: frames.damaged)
    write_again(writer._block, np.uint32([4, 5, 6]))
    fibre.carry()
    assert (await taking, frame.tolist(), frames.damaged) == (3, [4, 5, 6], 1)


async def test_a_refused_request_is_not_taken_when_it_is_repeated(tmp_path):
    ring = open_ring(RingSettings(path=tmp_path / "ring", **PATIENT_RING))
    async with simulated_tracker() as tracker:
        desk = Desk(claimed(ring, layout.PRESENCE["loop"]), SLOT, Gateway(tracker), 4)
        guest, replies = claimed(ring, SLOT.presence, "guest"), Reader(ring, SLOT.reply)
        await tracker.set_setpoint([8, 0, 0, 0])
        request = Request(1, (8.0, 0, 0, 0), (), (), (), True, 0, 0, None, 0)
        guest.keep(SLOT.request, "a request").write(request_words(request, 4))
        desk.attend()
        assert read_reply(replies.read(), guest.owner).refusal
        await tracker.set_setpoint([0, 0, 0, 0])
        beat(guest)
        desk.attend()
        await tracker.sleep(0.02)
        assert tracker.status.setpoint == (0, 0, 0, 0)
        desk.dismiss(None)


def test_the_c_program_sends_a_lost_request_again(tmp_path):
    ring, program = open_ring(RingSettings(path=tmp_path / "ring")), tmp_path / "setpoint"
    subprocess.run(["cc", "-o", program, ROOT / "examples/ring/setpoint.c"], check=True)
    place = layout.INSTRUMENTS[-1].request
    with subprocess.Popen([program, ring.path, "0", "0.5", "0"]) as process:
        try:
            until(lambda: ring.view(place)[layout.AFTER], "the request")
            ring.view(place)[:] = 0
            until(lambda: Reader(ring, place).read() is not None, "its repeat")
        finally:
            process.kill()


async def test_four_nodes_track_at_a_setpoint_with_one_word_in_a_hundred_lost(fibre):
    fibre.loss, fibre.delay_s = 0.01, 0.0002
    with fibre:
        async with Apart(fibre, lockstep=True) as ring:
            await ring.start(["bridge", "loop", "instrument", "fitter"])
            moved_um, frames = await ring.steer()
    assert moved_um == pytest.approx(SETPOINT_UM, abs=0.1)
    assert set(frames.state) == {2}
    assert fibre.lost_packets / fibre.packets == pytest.approx(0.01, rel=0.1)


async def test_four_nodes_recover_from_the_loss_of_the_start_of_every_block(fibre):
    """The request, reply and model go unheard, and the descriptions and history have gaps."""
    for place in (layout.BRIDGE_DESCRIPTION, layout.LOOP_DESCRIPTION, layout.HISTORY):
        fibre.cut(place.start + 4 * layout.PAYLOAD, 4, 1)
    for place in (SLOT.request, SLOT.reply, layout.MODEL, layout.COMMAND, layout.FEED_HEAD):
        fibre.cut(place.start, 4 * layout.PAYLOAD, 3 * layout.PAYLOAD)
    with fibre:
        async with Apart(fibre, lockstep=True) as ring:
            await ring.start(["instrument", "fitter", "loop", "bridge"])
            moved_um, _ = await ring.steer()
            await ring.await_model()
            assert ring.nodes["fitter"].figures == {"model_fits": 1, "damaged_blocks": 1}
    assert moved_um == pytest.approx(SETPOINT_UM, abs=0.1)
    assert not fibre.cuts_pending


async def test_the_actuators_are_parked_even_if_the_last_command_is_lost(fibre):
    with fibre:
        async with Apart(fibre, lockstep=True) as ring:
            await ring.start(["bridge"])
            written = ring.nodes["bridge"]._relay.rig.written
            rmn = PATIENT_RING | {"path": fibre.switch_on("loop")}
            async with ftcore.FringeTracker(ftcore.Settings(backend="rmn", rmn=rmn)) as loop:
                await loop.start()
                await loop.wait_for_lock(5)
                close, fibre.loss = loop.backend.close, 1  # All of the parking is lost.

                def mend_and_close():
                    fibre.carry()
                    assert written[:4].any()
                    fibre.loss = 0
                    close()

                loop.backend.close = mend_and_close
            await eventually(lambda: not written[:4].any())
