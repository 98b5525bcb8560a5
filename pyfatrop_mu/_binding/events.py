"""Answers the native library's callbacks, and carries exceptions past it."""

from __future__ import annotations

from collections.abc import Callable, Generator

from pyfatrop_mu._binding import library as native

_FAILED, _CONTINUE, _STOP = native.CALLBACK_FAILED, native.CALLBACK_CONTINUE, native.CALLBACK_STOP


def _serve(
    handle: Callable[[int], object], errors: list[BaseException]
) -> Generator[int, int, None]:
    """ctypes swallows an exception that leaves a callback, and Ctrl-C can strike before a function
    reaches its first `try`. A generator is already inside its `try` when it is resumed.
    """
    try:
        event = yield _CONTINUE
        while True:
            event = yield _STOP if handle(event) else _CONTINUE
    except GeneratorExit:
        raise
    except BaseException as error:
        errors.append(error)
    while True:
        yield _FAILED


class Events:
    """`handle` takes an event, and returns whether to stop."""

    def __init__(self, handle: Callable[[int], object]) -> None:
        self._errors: list[BaseException] = []
        self._server = _serve(handle, self._errors)
        next(self._server)
        self.callback = native.Callback(self._server.send)

    def __enter__(self) -> Events:
        return self

    def __exit__(self, *_: object) -> None:
        self._server.close()

    @property
    def has_failed(self) -> bool:
        return bool(self._errors)

    def check(self, returned: int) -> int:
        """Raises what the handler raised during a native call, or else that call's own error."""
        if self._errors:
            raise self._errors.pop()
        if returned < 0:
            raise native.native_error()
        return returned
