"""The loop's side of one instrument's slot."""

import dataclasses

from ftcore import InputError
from ftcore.nodes import Gateway, Guest, Reply
from ftcore_rmn.access import Reader, Words
from ftcore_rmn.layout import Slot
from ftcore_rmn.presence import Life, Post, Watch
from ftcore_rmn.slots import LAPSED, TURNED_AWAY, read_request, reply_words, ticket_of


class Desk:
    """An instrument is a source for as long as its heart beats."""

    def __init__(self, post: Post, slot: Slot, gateway: Gateway, telescopes: int) -> None:
        self.guest: Guest | None = None
        self._gateway, self._telescopes = gateway, telescopes
        self._watch = Watch(post.ring, slot.presence)
        self._requests = Reader(post.ring, slot.request)
        self._replies = post.keep(slot.reply, "a reply")
        self._timeout_s = post.ring.settings.timeout_s
        self._request: Words | None = None
        self._owner = self._refused_owner = 0
        self._answered = (0, 0)  # owner, ticket

    @property
    def damaged(self) -> int:
        return self._watch.reader.damaged + self._requests.damaged

    @property
    def has_stranger(self) -> bool:
        """Whether an instrument is here that has asked nothing, and may lack the description."""
        return self._watch.alive and self._watch.owner != self._owner

    def attend(self) -> bool:
        """See to the slot. True if it needs to be told the status."""
        watch = self._watch
        watch.look()
        if self.guest is not None and not (watch.alive and watch.owner == self._owner):
            reason = self._reason_for_going()
            if watch.life == Life.RUNNING and watch.owner == self._owner:
                self._turn_away(reason, LAPSED)
            self.dismiss(reason)
        if not watch.alive or watch.owner == self._refused_owner:
            return False
        words = self._requests.read()
        # A repeat is not judged again: paths that were refused once must not be taken later.
        if is_new := words is not None and words is not self._request:
            self._request = words
        if self._request is None or self._requests.owner != watch.owner:
            return False
        newcomer = self.guest is None
        if newcomer or is_new:
            self._answer(self._request)
        return newcomer

    def dismiss(self, error: str | None) -> None:
        if self.guest is not None:
            self.guest.leave(error)
        self.guest = None

    def _turn_away(self, error: str | None, verdict: int) -> None:
        """For good: one that comes back from a silence must learn that its freeze has lapsed."""
        self.dismiss(error)
        self._refused_owner = self._owner
        message = error if verdict == TURNED_AWAY else f"the loop let this instrument go: {error}"
        self._replies.write(reply_words(Reply(0, 0, message), self._owner, verdict))

    def _reason_for_going(self) -> str | None:
        watch = self._watch
        if watch.owner == self._owner and watch.life != Life.RUNNING:
            return (watch.message or "it has failed") if watch.life == Life.FAILED else None
        return f"its heartbeat stopped for over {self._timeout_s:g} s"

    def _answer(self, words: Words) -> None:
        self._owner, ticket = self._watch.owner, ticket_of(words)
        try:
            self.guest = self.guest or self._gateway.admit(self._watch.name)
            request = read_request(words, self._telescopes)
        except InputError as error:
            self._turn_away(str(error), TURNED_AWAY)
            return
        if (self._owner, ticket) == self._answered:  # A switch is thrown once for a ticket.
            request = dataclasses.replace(request, closed=None)
        self._answered = (self._owner, ticket)
        self._replies.write(reply_words(self.guest.apply(request), self._owner))
