"""The fit across the ring: the loop writes its recent frames, and the fitter answers."""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from ftcore import InputError
from ftcore.nodes import FitServer, seal
from ftcore_rmn import layout
from ftcore_rmn.access import Reader, Words, Writer, check_room
from ftcore_rmn.mapping import Ring
from ftcore_rmn.presence import BEAT_S, Post, Watch

log = logging.getLogger("ftcore")
Result = TypeVar("Result")

_POLL_S = 0.005
_LONGEST_FIT_S = 60.0
_FIRST_REMINDER_S = 2.0
_MODEL_REPEATS = 3  # If it still has gaps after these, the loop asks again.


class FitClient:
    """The loop's side. A question starts with its number, and the answer repeats it."""

    def __init__(self, post: Post, fitter: Watch) -> None:
        self._post, self._fitter = post, fitter
        self._questions = Writer(post.ring, layout.HISTORY, post.owner)
        self._answers = Reader(post.ring, layout.MODEL)
        self._number = 0
        self._closed = False
        self._thread = ThreadPoolExecutor(1, "ftcore-rmn-history")

    @property
    def damaged(self) -> int:
        return self._answers.damaged

    def close(self) -> None:
        self._closed = True
        self._thread.shutdown()

    async def ask(self, question: Words) -> Words | None:
        fitter, owner = self._fitter, self._fitter.owner
        if self._closed or not fitter.alive:
            return None
        self._number += 1
        label = np.array([self._post.owner, self._number], np.uint32)
        try:
            check_room(self._post.ring, layout.HISTORY, len(question) + 2, "control.fit_frames")
        except InputError as error:
            return seal({"refusal": str(error)})
        words = np.concatenate([label, question])
        refused, due_s, patience_s = fitter.damaged, 0.0, _FIRST_REMINDER_S
        for _ in range(round(_LONGEST_FIT_S / _POLL_S)):
            answer = self._answers.read()
            if answer is not None and np.array_equal(answer[:2], label):
                return answer[2:]
            if self._closed or not fitter.alive or fitter.owner != owner:
                return None
            # The fitter's heartbeat tells of a question with gaps, but not of one it never saw.
            if (overdue := time.monotonic() > due_s) or fitter.damaged != refused:
                refused = fitter.damaged
                await asyncio.wrap_future(self._thread.submit(self._questions.write, words))
                due_s = time.monotonic() + patience_s
                patience_s *= 2 if overdue else 1  # Writing spoils a slow read that is under way.
            await asyncio.sleep(_POLL_S)
        return seal({"refusal": f"the fitter gave no answer in {_LONGEST_FIT_S:g} s"})


class FitterNode:
    """Answers any loop on the ring, for as long as `run` is awaited."""

    def __init__(self, ring: Ring) -> None:
        self._post = Post(ring, layout.PRESENCE["fitter"], "fitter")
        self._server = FitServer()
        self._questions = Reader(ring, layout.HISTORY)
        self._answers = self._post.keep(layout.MODEL, "the model")
        self._answered: tuple[Words, Words] | None = None  # a question, and its answer

    @property
    def figures(self) -> dict[str, int]:
        return {"model_fits": self._server.fits, "damaged_blocks": self._questions.damaged}

    async def run(self) -> None:
        post = self._post
        self._questions.skip()  # Whoever asked that has given up by now.
        with ThreadPoolExecutor(1, "ftcore-rmn-fit") as thread:
            try:
                await post.claim()
                log.info("the fitter is on the ring %s", post.ring.path)
                while True:
                    post.tend()
                    if self._questions.has_news:
                        answer = await self._while_beating(thread, self._answer)
                        if answer is not None:
                            self._answers.write(answer, _MODEL_REPEATS)
                    post.damaged = self._questions.damaged
                    await asyncio.sleep(_POLL_S)
            finally:
                post.release()

    async def _while_beating(self, thread: ThreadPoolExecutor, job: Callable[[], Result]) -> Result:
        result = asyncio.wrap_future(thread.submit(job))
        while not result.done():
            await asyncio.wait([result], timeout=BEAT_S / 2)
            self._post.tend()
        return result.result()

    def _answer(self) -> Words | None:
        question = self._questions.read()
        if question is None or len(question) < 2:
            return None
        if self._answered is None or self._answered[0] is not question:
            self._answered = question, self._fit(question)
        return self._answered[1]

    def _fit(self, question: Words) -> Words:
        answer = self._server.answer(question[2:])
        try:
            check_room(self._post.ring, layout.MODEL, len(answer) + 2, "the model")
        except InputError as error:
            answer = seal({"refusal": str(error)})
        return np.concatenate([question[:2], answer])
