"""Changes to the whole process that last only while we compile, and are then undone."""

import contextlib
import importlib
import threading
from collections.abc import Callable, Iterator
from typing import Any


class Shared:
    """A change to the whole process, which the first thread to enter makes and the last to leave undoes."""

    def __init__(self, change: Callable[..., contextlib.AbstractContextManager[None]]) -> None:
        self._change, self._undo = change, contextlib.ExitStack()
        self._lock, self._users = threading.Lock(), 0

    @contextlib.contextmanager
    def __call__(self, *arguments: Any) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change(*arguments))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


@contextlib.contextmanager
def replaced(module_name: str, name: str, replace: Callable[[Any], Any]) -> Iterator[None]:
    """Within it a private function of JAX's is `replace` of that function, if JAX still has it."""
    module = None
    with contextlib.suppress(ImportError):
        module = importlib.import_module(module_name)
    with contextlib.ExitStack() as stack:
        if function := getattr(module, name, None):
            stack.callback(setattr, module, name, function)
            setattr(module, name, replace(function))
        yield
