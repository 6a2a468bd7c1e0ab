"""Makes it safe for the docks to add and remove their temporary layers."""

from collections.abc import Callable
from contextlib import suppress

from qtpy.QtCore import QTimer
from vispy.gloo import get_current_canvas

_listeners_mid_change: set[int] = set()


def change_begins(listener: object) -> None:
    _listeners_mid_change.add(id(listener))


def change_ends(listener: object) -> None:
    _listeners_mid_change.discard(id(listener))


def when_settled(action: Callable[[], None]) -> None:
    """Calls `action` now, or from the event loop if the layer list is in mid-change.

    A change within a change leaves Qt's model of the list inconsistent.
    """
    if _listeners_mid_change:
        QTimer.singleShot(0, action)
    else:
        action()


def prepare_removal() -> None:
    """napari frees a removed layer's buffers in whichever GL context is current. If that is Qt's
    own, Mesa crashes at a later draw."""
    # The last canvas may be a closed viewer's.
    with suppress(RuntimeError, AttributeError):
        get_current_canvas().set_current()
