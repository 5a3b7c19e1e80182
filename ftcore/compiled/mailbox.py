"""Hand the newest copy of a struct from one writer to the loop, with no lock on either side."""

import numpy as np

from ftcore.compiled.jit import kernel, quick_entry
from ftcore.compiled.memory import copy_words, fence, load_acquire, store_release
from ftcore.compiled.struct import Ints1, Struct


class Mailbox(Struct):
    """A sequence lock: the count is odd while the writer is at work."""

    sequence: Ints1  # (1,)
    received: int  # The reader's own note of the last sequence that it took.
    letter: Ints1
    draft: Ints1  # The reader's copy, which may be torn until the sequence is checked.

    def __init__(self, prototype: Struct) -> None:
        super().__init__(
            sequence=np.zeros(1, np.int64), letter=prototype.words, draft=prototype.words
        )

    def post(self, struct: Struct) -> None:
        """Replace the letter. One thread at a time may call this."""
        if len(struct.words) != len(self.letter):
            raise ValueError("this mailbox was made for a struct of another size")
        _post(self, struct.words)


@quick_entry
def _post(mailbox: Mailbox, words: Ints1) -> None:
    sequence = mailbox.sequence[0]
    store_release(mailbox.sequence, 0, sequence + 1)
    fence()
    copy_words(words, mailbox.letter)
    store_release(mailbox.sequence, 0, sequence + 2)


@kernel
def receive(mailbox: Mailbox, destination: Ints1) -> bool:
    """Copy a new, whole letter over `destination`. One caught half-written waits for next time."""
    sequence = load_acquire(mailbox.sequence, 0)
    if sequence == mailbox.received or sequence % 2 == 1:
        return False
    copy_words(mailbox.letter, mailbox.draft)
    fence()
    if load_acquire(mailbox.sequence, 0) != sequence:
        return False
    copy_words(mailbox.draft, destination)
    mailbox.received = sequence
    return True
