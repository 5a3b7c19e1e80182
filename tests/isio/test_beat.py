"""Until when a stream's frame is safe to read, on made-up times."""

from ftcore.compiled import entry
from ftcore_isio.beat import Beat, note_frame, safe_until_ns

PERIOD_NS = 1000_000


@entry
def _see(beat: Beat, count: int, before_ns: int, seen_ns: int) -> int:
    note_frame(beat, count, before_ns, seen_ns)
    return safe_until_ns(beat, 0)


def are_taken(looks):
    """For frames that each came between two looks, in periods after ten that were on time."""
    beat, on_time = Beat(PERIOD_NS / 1e9), [(frame - 0.2, frame) for frame in range(-10, 0)]
    taken = []
    for count, times in enumerate(on_time + looks, start=1):
        before_ns, seen_ns = (round((100 + one) * PERIOD_NS) for one in times)
        taken.append(seen_ns <= _see(beat, count, before_ns, seen_ns))
    return taken[10:]


def test_a_reader_may_be_late_by_half_a_period_from_the_cameras_beat():
    assert are_taken([(-0.25, 0.45), (0.75, 1.55), (1.8, 2)]) == [True, False, True]


def test_a_late_frame_is_taken_unless_its_writer_has_hurried_before():
    late_then_early = [(0.6, 0.7), (0.95, 1), (1.8, 2)]
    again = [(before + 3, seen + 3) for before, seen in late_then_early]
    assert are_taken(late_then_early + again) == [True] * 3 + [False, True, True]


def test_a_writer_that_has_hurried_a_little_is_never_trusted_again():
    hurrying = [(0.2, 0.25), (0.95, 1)]
    steady = [(frame - 0.2, frame) for frame in range(2, 12_000)]
    assert are_taken([*hurrying, *steady, (12_000.6, 12_000.7)])[-2:] == [True, False]


def test_a_writer_that_never_makes_up_time_has_every_frame_taken():
    times = [0.9, 1.9, 4.5, 5.6, 6.6, 9.0]
    assert all(are_taken([(time - 0.2, time) for time in times]))


def test_a_writer_that_drops_frames_does_not_stretch_the_beat():
    dropping = [(slot - 0.2, slot) for slot in range(200) if slot % 8 != 7 or slot > 190]
    later_and_later = [(199.8 + frame, 200.25 + 1.1 * frame) for frame in range(9)]
    assert are_taken(dropping + later_and_later)[-9:] == [True] * 3 + [False] * 6


def test_a_hurrying_writers_beat_moves_only_once_several_frames_agree():
    hurrying = [(0.6, 0.7), (0.95, 1), (1.8, 2)]
    shifted = [(3.7 + frame, 3.8 + frame) for frame in range(5)]
    assert are_taken(hurrying + shifted)[3:] == [False] * 3 + [True] * 2


def test_a_starved_writer_does_not_drag_the_beat_after_it():
    hurrying = [(0.6, 0.7), (0.95, 1), (1.8, 2)]
    scattered = [(time - 0.05, time) for time in (3.6, 4.9, 5.65, 6.9, 7.6)]
    assert not any(are_taken(hurrying + scattered)[3:])
    creeping = [(time - 0.02, time) for time in (3.2, 4.4, 5.6, 6.8)]
    assert are_taken(hurrying + creeping)[3:] == [True, True, False, False]
