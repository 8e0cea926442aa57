"""Answers the patients who are waiting at one moment together.

A few take little longer than one, and each answer is the same as it would be alone. No call waits for another.
"""

import asyncio

from qregime.regime.recommending.case import Fields
from qregime.regime.recommending.recommender import Recommender


class Together:
    def __init__(self, recommender: Recommender) -> None:
        self._recommender = recommender
        self._waiting: list[tuple[object, asyncio.Future[Fields | Exception]]] = []

    async def recommend(self, patient: object) -> Fields:
        loop = asyncio.get_running_loop()
        if not self._waiting:
            loop.call_soon(self._answer)  # after the other calls that are ready have had their turn
        future: asyncio.Future[Fields | Exception] = loop.create_future()
        self._waiting.append((patient, future))
        if isinstance(answer := await future, Exception):
            raise answer
        return answer

    def _answer(self) -> None:
        waiting, self._waiting = self._waiting, []
        for (_, future), answer in zip(waiting, self._answers([patient for patient, _ in waiting]), strict=True):
            if not future.cancelled():
                future.set_result(answer)

    def _answers(self, patients: list[object]) -> list[Fields | Exception]:
        try:
            return list(self._recommender.recommend_each(("patient", each) for each in patients))
        except Exception as error:  # a bug that one patient meets must not cost the others their answers
            return [error] if len(patients) == 1 else [self._answers([each])[0] for each in patients]
