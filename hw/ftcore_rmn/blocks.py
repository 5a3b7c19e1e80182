"""One block of the ring, in compiled code: a sequence number before and after, and a CRC-32.

A card takes nothing wider than 32 bits, and LLVM turns a plain loop into vector moves. So every
word of the ring goes through an atomic load or store, which it may neither widen nor leave out.
"""

import zlib

import numpy as np
from numpy.typing import NDArray

from ftcore.compiled import (
    Struct,
    Words1,
    array_at,
    entry,
    fence,
    kernel,
    load_acquire,
    store_release,
)
from ftcore.realtime import now_ns, sleep_ns, yield_cpu
from ftcore_rmn.layout import AFTER, BEFORE, CHECKSUM, LENGTH, OWNER, PAYLOAD

NOTHING_NEW = -1

_ALL_ONES = 0xFFFF_FFFF
# A long block goes out at under 20 MB/s, so that it cannot hold up a card's frames and commands.
_BURST_WORDS = 16_384
_BURST_PAUSE_NS = 3_300_000
_NAP_NS = 50_000


def _crc_table() -> NDArray[np.uint32]:
    """What each value of each byte of a word adds to the CRC, which is linear in its input."""
    blank = zlib.crc32(bytes(4))
    words = [value << shift for shift in (0, 8, 16, 24) for value in range(256)]
    return np.array([zlib.crc32(word.to_bytes(4, "little")) ^ blank for word in words], np.uint32)


_CRC_TABLE = _crc_table()


class Block(Struct):
    location: int
    capacity: int  # words of payload
    owner: int  # A writer's own token. For a reader, that of the last block accepted.
    seen_sequence: int  # of the block that was written, accepted or refused last
    seen_checksum: int
    damaged: int  # blocks that a reader has refused

    def __init__(self, memory: NDArray[np.uint32], owner: int = 0) -> None:
        super().__init__(location=memory.ctypes.data, capacity=len(memory) - PAYLOAD, owner=owner)
        vars(self)["memory"] = memory  # Keeps the mapping alive.


@entry
def write_paced(block: Block, payload: Words1) -> None:
    publish(block, payload, _BURST_PAUSE_NS)


@entry
def write_again(block: Block, payload: Words1) -> None:
    repeat(block, payload)


@entry
def write_part(block: Block, payload: Words1, start: int, stop: int) -> None:
    """Repeat a part of the last payload. The last part takes a new sequence number, so that a
    reader that has refused the block looks again."""
    if stop >= len(payload):
        _number(block, payload, _next(block.seen_sequence))
    _store(block, payload, (start, stop), 0)


@entry
def read_newest(block: Block, payload: Words1) -> int:
    return fetch(block, payload)


@kernel
def publish(block: Block, payload: Words1, pause_ns: int) -> None:
    """Write a block. The payload must fit."""
    memory = array_at(block.location, PAYLOAD + block.capacity, np.uint32)
    _number(block, payload, _next(load_acquire(memory, AFTER)))
    _store(block, payload, (0, len(payload)), pause_ns)


@kernel
def repeat(block: Block, payload: Words1) -> None:
    """Store the very same words again. That fills gaps in other copies, and disturbs no reader."""
    _store(block, payload, (0, len(payload)), 0)


@kernel
def fetch(block: Block, payload: Words1) -> int:
    """Copy a new, whole block into `payload`, and return its length. Otherwise `NOTHING_NEW`,
    and `payload` may hold anything."""
    return _fetch(block, payload, False)


@kernel
def await_block(block: Block, payload: Words1, spin_ns: tuple[int, int], deadline_ns: int) -> int:
    """`fetch` until the deadline: flat out between the two times of `spin_ns`, else with naps.
    A block that is refused meanwhile is tried again, since its writer may repeat it."""
    damaged = block.damaged
    while True:
        length, time_ns = _fetch(block, payload, block.damaged != damaged), now_ns()
        if length != NOTHING_NEW or time_ns >= deadline_ns:
            return length
        if time_ns < spin_ns[0]:
            sleep_ns(min(spin_ns[0], deadline_ns) - time_ns)
        elif time_ns < spin_ns[1]:
            yield_cpu()
        else:  # The longer that it has been, the less a prompt answer is worth the processor.
            sleep_ns(
                min(_NAP_NS + (time_ns - spin_ns[1]) // 8, 10 * _NAP_NS, deadline_ns - time_ns)
            )


@kernel
def put_integer(words: Words1, index: int, value: int) -> None:
    words[index], words[index + 1] = value & _ALL_ONES, (value >> 32) & _ALL_ONES


@kernel
def integer_at(words: Words1, index: int) -> int:
    return int(np.int64(words[index]) | np.int64(words[index + 1]) << 32)


@kernel
def _number(block: Block, payload: Words1, sequence: int) -> None:
    block.seen_sequence = sequence
    block.seen_checksum = _checksum(sequence, block.owner, payload[: block.capacity])


@kernel
def _store(block: Block, payload: Words1, span: tuple[int, int], pause_ns: int) -> None:
    memory = array_at(block.location, PAYLOAD + block.capacity, np.uint32)
    length = min(len(payload), block.capacity)
    store_release(memory, BEFORE, block.seen_sequence)
    fence()
    store_release(memory, OWNER, block.owner)
    store_release(memory, LENGTH, length)
    for index in range(span[0], min(span[1], length)):
        if pause_ns and index and index % _BURST_WORDS == 0:
            sleep_ns(pause_ns)
        store_release(memory, PAYLOAD + index, payload[index])
    store_release(memory, CHECKSUM, block.seen_checksum)
    fence()
    store_release(memory, AFTER, block.seen_sequence)


@kernel
def _fetch(block: Block, payload: Words1, even_if_seen: bool) -> int:
    memory = array_at(block.location, PAYLOAD + block.capacity, np.uint32)
    sequence, checksum = load_acquire(memory, AFTER), load_acquire(memory, CHECKSUM)
    seen = sequence == block.seen_sequence and checksum == block.seen_checksum
    if seen and not even_if_seen:
        return NOTHING_NEW
    before = load_acquire(memory, BEFORE)
    if before == _next(sequence) or (before == 0 and sequence == 0):
        return NOTHING_NEW
    owner, length = load_acquire(memory, OWNER), np.int64(load_acquire(memory, LENGTH))
    fits = before == sequence and length <= min(block.capacity, len(payload))
    for index in range(length if fits else 0):
        payload[index] = load_acquire(memory, PAYLOAD + index)
    fence()
    if load_acquire(memory, BEFORE) != before or load_acquire(memory, AFTER) != sequence:
        return NOTHING_NEW  # The writer came by. That is no damage.
    block.seen_sequence, block.seen_checksum = sequence, checksum
    if not fits or _checksum(sequence, owner, payload[:length]) != checksum:
        block.damaged += 0 if seen else 1
        return NOTHING_NEW
    block.owner = owner
    return int(length)


@kernel
def _next(sequence: int) -> int:
    """Zero is for a block that has never been written."""
    return int(np.int64(sequence) % _ALL_ONES + 1)


@kernel
def _checksum(sequence: int, owner: int, payload: Words1) -> int:
    crc = _add_word(_add_word(_add_word(_ALL_ONES, sequence), owner), len(payload))
    for index in range(len(payload)):
        crc = _add_word(crc, payload[index])
    return crc ^ _ALL_ONES


@kernel
def _add_word(crc: int, word: int) -> int:
    mixed = np.int64(crc) ^ np.int64(word)
    low = _CRC_TABLE[mixed & 255] ^ _CRC_TABLE[256 + (mixed >> 8 & 255)]
    high = _CRC_TABLE[512 + (mixed >> 16 & 255)] ^ _CRC_TABLE[768 + (mixed >> 24 & 255)]
    return int(np.int64(low ^ high))
