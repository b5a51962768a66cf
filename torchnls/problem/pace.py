"""Ration the waits of one solve on a device: one for each iteration, and a few to spare.

Whatever may not wait works on problems that are done as well, and ignores what it finds for them.
"""

from __future__ import annotations

from torch import Tensor

from .host import Lookout

_SPARE_WAITS = 6
_FOR_THE_END = 4  # two careful attempts and two judgements


class Pace:
    """In `lockstep` numbers arrive only with a wait, so that several ranks hear them at the same point.

    Such a solve must be advanced one iteration at a time, since no loop would hear of its end.
    """

    def __init__(self, iterations: Tensor, lockstep: bool, for_steps: bool) -> None:
        """`iterations` is kept up to date for each problem. Unless waits are `for_steps`, the driver gets them all."""
        self._iterations, self._heard, self._waits = iterations, Lookout(iterations, 0), 0
        self._lockstep, self._for_steps = lockstep, for_steps
        self._held: dict[Lookout, tuple[Tensor, ...]] = {}
        self.reached = 0  # iterations that every running problem has had

    @property
    def iterations(self) -> int:
        """The most that a problem is known to have had."""
        return self._heard.latest[0]

    def has_wait(self, keeping: int = 0) -> bool:
        return self._waits + keeping < self.iterations + _SPARE_WAITS

    def has_wait_for_step(self) -> bool:
        """In a loop that does not know its end."""
        return self._for_steps and self.has_wait(keeping=_FOR_THE_END)

    def post(self, lookout: Lookout, *numbers: Tensor) -> None:
        if self._lockstep:
            self._held[lookout] = numbers
        else:
            lookout.post(*numbers)

    def send(self, lookout: Lookout, *numbers: Tensor, wait: bool) -> None:
        """As `post`, along with the iterations so far."""
        self.post(self._heard, self._iterations.max())
        if not wait:
            self.post(lookout, *numbers)
            return
        while self._held:
            receiver, message = self._held.popitem()
            receiver.post(*message)
        lookout.post(*numbers, wait=True)
        self._waits += 1

    def fetch(self, *numbers: Tensor) -> list[int]:
        lookout = Lookout(self._iterations, *[0] * len(numbers))
        self.send(lookout, *numbers, wait=True)
        return lookout.latest
