"""The bridge and the loop in one process, with the ring between them open to meddling."""

import asyncio
import contextlib

import numpy as np
import pytest

import ftcore
from ftcore.nodes import FitServer, create_backend, seal, unseal
from ftcore.testing import check_backend, record, simulated_tracker
from ftcore_rmn import layout
from ftcore_rmn.access import Reader, Writer, integer_words, words_integer
from ftcore_rmn.mapping import Ring
from ftcore_rmn.presence import Post
from ftcore_rmn.roles.bridge import Bridge
from ftcore_rmn.roles.fitter import FitterNode
from ftcore_rmn.settings import RingSettings
from ftcore_sim import SimSettings
from ftcore_sim.simulator import Simulator
from tests.helpers.faulty_backend import Faulty
from tests.helpers.ring.nodes import bridged, eventually, running
from tests.helpers.serving import PATIENT_RING
from tests.helpers.support import true_nm


@pytest.fixture
def ring(tmp_path):
    return Ring(RingSettings(path=tmp_path / "ring", **PATIENT_RING))


def ring_client(name):
    return ftcore.connect("rmn:", name=name, settings=ftcore.Settings(rmn=PATIENT_RING))


def ring_loop(**settings):
    return ftcore.FringeTracker(ftcore.Settings(backend="rmn", rmn=PATIENT_RING, **settings))


def command_words(frame, volts):
    return np.r_[integer_words(frame), np.float32([*volts, 0, 0, 0, 0]).view(np.uint32)]


async def test_the_bridge_limits_commands_holds_without_a_loop_and_tells_what_is_in_force(ring):
    backend, driver = Faulty(lockstep=False), Post(ring, layout.PRESENCE["driver"], "loop")
    commands, stranger = (Writer(ring, layout.COMMAND, one) for one in (driver.owner, 5))
    um_per_volt = backend.calibration.actuator_response.sum(axis=1)
    commands.write(command_words(0, [1, 1, 1, 1]))  # from before the bridge
    async with bridged(backend, **PATIENT_RING) as (bridge, _):
        await eventually(lambda: len(backend.commands) > 5)
        await eventually(lambda: driver.try_claim() and bridge._relay.driver[0] == driver.owner)
        stranger.write(command_words(0, [1, 1, 1, 1]))
        await eventually(lambda: bridge.figures["refused_commands"] == 1)
        assert not np.any(backend.commands)
        commands.write(command_words(0, [4, 0, 0, 0]))
        for count, bad in enumerate(([np.nan, 0, 0, 0], [0, np.inf, 0, 0], [0, 0, 8, 0], [0] * 5)):
            await eventually(lambda count=count: bridge.figures["refused_commands"] == count + 1)
            await eventually(lambda: backend.commands[-1][0] == 4)
            commands.write(command_words(0, bad))
        held = len(backend.commands) + 20
        await eventually(lambda: len(backend.commands) > held)
        assert backend.commands[-1].tolist() == [4, 0, 0, 0]
        frames = Reader(ring, layout.FRAME)
        while (frame := frames.read()) is None:
            pass
        assert words_integer(frame) > 20
        assert frame[4 + 144 :][:4].view(np.float32).tolist() == [4, 0, 0, 0]
    written_um = np.array(backend.commands) * um_per_volt
    assert np.abs(np.diff(written_um, axis=0)).max() == pytest.approx(4)
    assert (backend.closed, written_um[-1].any(), written_um[:, 1:].any()) == (1, False, False)


def test_a_new_bridge_with_no_readback_starts_from_the_last_frame(ring):
    relay = Bridge(ring, Faulty(), ftcore.Settings())._relay
    frame = np.zeros_like(relay.frame)
    frame[4 + 144 :][:4] = np.float32([1, -2, 3, 0]).view(np.uint32)
    relay.resume(frame, parked=True)
    assert not relay.rig.written.any()
    relay.resume(frame, parked=False)
    assert relay.rig.written[:4].tolist() == relay.rig.wanted[:4].tolist() == [1, -2, 3, 0]


async def test_an_instrument_that_stalls_is_told_that_its_freeze_has_lapsed():
    async with simulated_tracker("rmn", rmn={"timeout_s": 0.2}) as tracker:
        events = tracker.events()
        with pytest.raises(ftcore.LinkError, match="heartbeat stopped"):  # noqa: PT012
            async with ring_client("slow") as client:
                client._session._link._post.tend = lambda: None
                await client.set_mobility(False)
                await client.sleep(1e6)
        await tracker.sleep(0)
        assert tracker.status.mobility
        assert "node_lost" in [event.kind for event in events.drain()]


async def test_nonsense_with_a_good_checksum_crashes_no_node(ring):
    client, fitter = ring_client("guest"), FitterNode(ring)
    async with (
        bridged(Faulty(), **PATIENT_RING),
        running(fitter) as fitting,
        ring_loop() as tracker,
        client,
    ):
        for head in ({}, {"columns": []}, {"status": 7}, {"rows": 1}):
            message = seal(head, np.uint32([7]))
            tracker.backend.plugins[0]._feed_writer.post(message)
            for place in (layout.BRIDGE_DESCRIPTION, layout.HISTORY, layout.MODEL, layout.FRAME):
                Writer(ring, place, 5).write(np.r_[np.uint32([1, 1]), message])
            await asyncio.sleep(0.06)
            await client.sleep(0.01)
        assert not fitting.done()


async def test_lost_commands_do_not_corrupt_the_actuator_state():
    backend = Faulty(scenario="ut")
    async with bridged(backend, **PATIENT_RING) as (bridge, _), ring_loop() as tracker:
        await tracker.start()
        await tracker.wait_for_lock(5)
        bridge._relay.rig.slew[:4] = 0.01  # So most commands are not applied as they were sent.
        frames = await record(tracker, 0.3)
    in_force = np.array(backend.commands)[frames.frame[5:] - 1]
    assert np.abs(in_force - frames.volts[4:-1]).max() > 0.05
    true_um = frames.true_path_um - frames.true_disturbance_um
    assert frames.actuator_um == pytest.approx(true_um, abs=1e-4)


async def test_a_failed_actuator_write_opens_the_loop_and_names_the_cause():
    backend = Faulty(lockstep=False)
    async with bridged(backend) as (_, bridge), ring_loop() as tracker:
        events = tracker.events()
        await tracker.start()
        await anext(event async for event in events if event.kind == "node_joined")
        backend.write_status = -3
        lost = await anext(event async for event in events if event.kind == "node_lost")
        assert "the loop is opened: the actuators failed: cable 3 is loose" in lost.message
        await eventually(lambda: tracker.status.state == "idle")
        assert isinstance(bridge.exception(), ftcore.BackendError)


async def test_garbage_in_the_ring_crashes_no_node_and_moves_no_mirror(ring):
    backend, rng = Faulty(), np.random.default_rng(1)
    fitter = FitterNode(Ring(ring.settings))
    client = ring_client("guest")
    async with (
        bridged(backend, **PATIENT_RING) as (bridge, relaying),
        running(fitter) as fitting,
        ring_loop(control={"fit_period_s": 0.5}) as tracker,
        client,
    ):
        await client.start()
        await client.wait_for_lock(5)
        await client.set_setpoint([0.5, 0, 0, 0])
        blocks = []
        for _ in range(4):
            ring.words[:] = rng.integers(2**32, size=len(ring.words), dtype=np.uint32)
            blocks.append(await record(tracker, 0.4))
        await client.set_setpoint([0.25, 0, 0, 0])
        fits = tracker.status.model_fits
        while tracker.status.model_fits == fits:
            await tracker.sleep(0.1)
        assert not relaying.done()
        assert not fitting.done()
        assert tracker.status.setpoint == (0.25, 0, 0, 0)
        assert [source.error for source in tracker.status.sources.values()] == [None, None]
    assert bridge.figures["damaged_blocks"] > 0
    assert true_nm(ftcore.Telemetry.join(blocks), 0) < 60


async def test_second_writers_are_refused_by_name(ring):
    async with bridged(Faulty(), **PATIENT_RING), ring_loop(), running(FitterNode(ring)):
        async with bridged(second := Faulty(), **PATIENT_RING) as (_, task):
            with pytest.raises(ftcore.InputError, match=r"has a bridge already.*second writer"):
                await task
        assert second.opened == 0
        for loop in (ring_loop(), simulated_tracker("rmn", rmn=PATIENT_RING)):
            with pytest.raises(ftcore.InputError, match="has a loop already"):
                await loop.__aenter__()
        with pytest.raises(ftcore.InputError, match="has a fitter already"):
            await FitterNode(ring).run()
        async with ring_client("twin"):
            with pytest.raises(ftcore.InputError, match="has a client called 'twin' already"):
                await ring_client("twin").__aenter__()


async def test_a_new_bridge_of_another_geometry_is_refused_by_name():
    other = Faulty(telescopes=5)

    async def swap_bridges():
        async with bridged(Faulty(), **PATIENT_RING):
            tracker = await stack.enter_async_context(ring_loop())
        async with bridged(other, **PATIENT_RING):
            await tracker.sleep(1e6)

    other.open = other.simulator.open
    with pytest.raises(ftcore.BackendError, match="wrong geometry: the new bridge has 5 telesc"):
        async with contextlib.AsyncExitStack() as stack:
            await swap_bridges()


async def test_the_ring_passes_the_conformance_suite():
    """The check of the taps needs runs of frames with none missed. So that a busy machine has
    them, the live camera is slow, and does not share the interpreter's lock with the checks."""
    for sim in ({"lockstep": True}, {"frame_period_s": 0.005, "atmosphere": False}):
        async with bridged(Simulator(SimSettings(scenario="quiet", **sim)), **PATIENT_RING):
            settings = ftcore.Settings(backend="rmn", rmn=PATIENT_RING)
            await asyncio.to_thread(lambda s=settings: check_backend(create_backend(s)))


async def test_a_wait_for_a_bridge_can_be_cancelled_or_run_out():
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(0.2), ring_loop():
            pass
    with pytest.raises(ftcore.InputError, match="there is no bridge on the ring"):
        await ftcore.FringeTracker(ftcore.Settings(backend="rmn", rmn={"wait_s": 0})).__aenter__()


@pytest.mark.parametrize("sensors", [[], [{}]])
async def test_an_outside_fit_is_the_same_as_the_loops_own(ring, sensors):
    async def residuals(*plugins):
        sim = {"accelerometers": sensors}
        async with simulated_tracker(*plugins, sim=sim, rmn=PATIENT_RING) as tracker:
            if "rmn" in plugins:
                await eventually(lambda: tracker._session.outside_fitter)
            await tracker.start()
            frames = await record(tracker, 2)
            assert not sensors or frames.sensors_in_use[-1]
            return frames.true_residual_um

    class Idle:
        @ftcore.hookimpl
        async def ftcore_run(self):
            """Any plugin shortens the strides, which moves the frame of the fit."""

    async with running(fitter := FitterNode(ring)):
        assert np.array_equal(await residuals("rmn"), await residuals(Idle()))
    assert fitter.figures["model_fits"] == 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda head, body: seal(head, np.full_like(body, 0x7FF80000)), "is not finite"),
        (lambda head, body: seal(head, body[:-2]), "malformed"),
        (lambda head, body: seal(head | {"columns": []}, body), "another form"),
        (lambda head, body: body, "malformed"),
        (lambda head, body: seal(head | {"recovery": [[10**400], [1], 0]}, body), "malformed"),
    ],
)
async def test_a_bad_model_is_refused(lock_on, spoil, message):
    async def ask(question):
        head, body = unseal(FitServer().answer(question))
        return spoil(head, body) if len(body) else None

    tracker = await lock_on()
    ftcore.nodes.Gateway(tracker).delegate_fits(ask)
    refusal = await anext(tracker.events())
    assert (refusal.kind, tracker.status.model_fits) == ("fit_refused", 0)
    assert message in refusal.message
