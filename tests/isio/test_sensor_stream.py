import asyncio

import numpy as np
import pytest

import ftcore
from ftcore.testing import record, simulated_tracker
from tests.helpers.sensor_stream import new_stream, write


def tracker_on(folder, **section):
    section = {"directory": folder, "stream": "accel", "telescopes": [2, 0, 4]} | section
    return simulated_tracker(sensor_sources=["isio_sensors"], isio_sensors=section)


async def test_a_stream_gives_only_new_readings_and_is_followed_when_it_is_made_again(tmp_path):
    async def readings():
        return (await record(tracker, 0.005)).sensor_readings

    stream = new_stream(tmp_path, 3)
    write(view := stream.for_writing(), np.array([9.0, 9, 9]))
    async with tracker_on(tmp_path, names=["M2", "M5"]) as tracker:
        channels = [(one.name, one.telescope) for one in tracker.status.sensors.channels]
        assert channels == [("M2", 2), ("M5", 4)]
        assert np.isnan(await readings()).all()
        write(view, np.array([1.0, 2, 3]))
        first, *_, last = await readings()
        assert first.tolist() == [1, 3]
        assert np.isnan(last).all()
        stream.close()
        with new_stream(tmp_path, 3) as stream:
            view = stream.for_writing()
            async with asyncio.timeout(30):
                while not ((await readings()) == [4, 6]).any():
                    write(view, np.array([4.0, 5, 6]))


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ({"stream": "absent"}, "there is no stream .*absent"),
        ({"telescopes": [1, 2]}, "has 3 elements, and isio_sensors.telescopes names 2"),
        ({"telescopes": []}, "needs a stream, and the telescopes"),
    ],
)
async def test_a_stream_that_does_not_fit_is_refused(tmp_path, section, words):
    with new_stream(tmp_path, 3), pytest.raises(ftcore.FtcoreError, match=words):
        async with tracker_on(tmp_path, **section):
            pass
