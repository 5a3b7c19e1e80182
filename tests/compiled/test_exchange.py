"""Rings and mailboxes, against a thread that runs flat out."""

import threading

import numpy as np

from ftcore.compiled import Ints1, Mailbox, Struct, entry, load_acquire, receive
from ftcore.compiled.ring import Ring, commit, stage


class Letter(Struct):
    numbers: Ints1


@entry
def read_until_stopped(mailbox, letter, stop):
    received = torn = 0
    while load_acquire(stop, 0) == 0:
        if receive(mailbox, letter.words):
            received += 1
            for number in letter.numbers:
                torn += number != letter.numbers[0]
    return received, torn


@entry
def write_rows(ring, letter, rows, stop):
    while rows > 0 and load_acquire(stop, 0) == 0:
        for index in range(len(letter.numbers)):
            letter.numbers[index] = ring.written[0]
        stage(ring, letter.words, 0)
        commit(ring)
        rows -= 1


def test_a_mailbox_never_delivers_half_a_letter():
    letter, stop, results = Letter(numbers=np.zeros(4096)), np.ones(1, np.int64), []
    mailbox, taken = Mailbox(letter), Letter(numbers=np.zeros(4096))
    read_until_stopped(mailbox, taken, stop)
    stop[0] = 0
    reader = threading.Thread(
        target=lambda: results.extend(read_until_stopped(mailbox, taken, stop))
    )
    reader.start()
    for number in range(1, 100_000):
        letter.numbers = number
        mailbox.post(letter)
    while taken.numbers[-1] != number:
        reader.join(0.001)
    stop[0] = 1
    reader.join()
    assert results[0] > 0
    assert results[1] == 0


def test_a_ring_reads_as_quickly_after_years_of_rows():
    letter = Letter(numbers=np.zeros(2))
    ring = Ring(8, letter)
    ring.written[0] = 10**15
    write_rows(ring, letter, 3, np.zeros(1, np.int64))
    assert ring.latest(2)["numbers"][:, 0].tolist() == [10**15 + 1, 10**15 + 2]


def test_a_ring_gives_whole_rows_in_order_or_none():
    letter, stop = Letter(numbers=np.zeros(64)), np.zeros(1, np.int64)
    ring = Ring(2048, letter)
    write_rows(ring, letter, 3000, stop)
    assert ring.read(0, 3000)["numbers"][:, 0].tolist() == list(range(952, 3000))
    writer = threading.Thread(target=write_rows, args=(ring, letter, 2**62, stop))
    writer.start()
    try:
        for _ in range(2000):
            end = ring.count()
            rows = ring.read(end - 2048, end)["numbers"]
            assert (rows == np.arange(end - len(rows), end)[:, None]).all()
    finally:
        stop[0] = 1
        writer.join()
