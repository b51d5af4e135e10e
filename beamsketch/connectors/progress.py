"""Carries progress and the first failure between the command and the workers in its own process."""

import contextlib
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from beamsketch._errors import DataError


@dataclass
class ProgressReporter:
    begin: Callable[[int], None] = lambda total: None
    """Called with the number of bytes to read, and again if that number grows."""
    advance: Callable[[int], None] = lambda size: None
    """Called with the number of further bytes that have been read."""
    end: Callable[[], None] = lambda: None
    """Called when the pipeline is over, before any result is printed."""
    failure: BaseException | None = None
    """The first thing that went wrong, in a worker or in the command."""

    def fail(self, error: BaseException) -> None:
        self.failure = self.failure or error

    def check(self) -> None:
        """Raises the first failure, so that one worker does not read on after another has failed."""
        if self.failure is not None:
            raise DataError(str(self.failure))

    @contextlib.contextmanager
    def reachable(self) -> Iterator[str]:
        """Gives the name by which workers find this reporter, since a DoFn is pickled."""
        name = secrets.token_hex(8)
        _REPORTERS[name] = self
        try:
            yield name
        except BaseException as error:
            self.fail(error)
            raise
        finally:
            del _REPORTERS[name]
            self.end()


_REPORTERS: dict[str, ProgressReporter] = {}


@contextlib.contextmanager
def working(name: str) -> Iterator[ProgressReporter]:
    """The reporter of that name, which is told if the block fails. In another process it reports nothing."""
    reporter = _REPORTERS.get(name) or ProgressReporter()
    try:
        yield reporter
    except DataError as error:
        reporter.fail(error)
        raise
