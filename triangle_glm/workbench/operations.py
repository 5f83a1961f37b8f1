"""The one door from a request to the file's text: a fixed list of operations with typed arguments.

None of them takes a key or a path, so the page cannot point a review at another file.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, get_args, get_type_hints

from triangle_glm.errors import DataError
from triangle_glm.review import syntax as keys
from triangle_glm.review.booking import Booking
from triangle_glm.workbench import development, selecting
from triangle_glm.workbench.document import rewritten
from triangle_glm.workbench.entries import Edit, method_named

_OPERATIONS: tuple[Callable[..., Edit], ...] = (
    development.exclude_link,
    development.exclude_origin,
    development.exclude_diagonal,
    development.select_average,
    development.type_factor,
    development.choose_tail,
    development.fit_tail_from,
    development.type_prior,
    development.explain_method,
    selecting.weigh_origin,
    selecting.weigh_entry,
    selecting.type_ultimate,
    selecting.remove_entry,
    selecting.explain_entry,
)


def edit_of(booking: Booking, request: Mapping[str, Any]) -> Edit:
    """Carry out a request such as ``{"op": "choose_tail", "method": "paid_cl", "text": "1.02"}``."""
    given = dict(request)
    name = given.pop("op", None)
    operation = next((x for x in _OPERATIONS if x.__name__ == name), None)
    if operation is None:
        raise DataError("There is no such operation. Load the page again.")
    hints = get_type_hints(operation)
    wanted = {
        key: get_args(x) or (x,) for key, x in hints.items() if key not in ("booking", "return")
    }
    if "method" in wanted:
        wanted["method"] = (str,)
    if given.keys() != wanted.keys() or any(type(given[x]) not in wanted[x] for x in given):
        raise DataError(f"{name} takes {', '.join(wanted)}, each of its own type.")
    subject = method_named(booking, given.pop("method")) if "method" in given else booking
    return operation(subject, **given)


def applied(text: str, booking: Booking, edit: Edit) -> str:
    """Return a review's text after an edit of one of its segments."""
    plan, changes = booking.plan, edit.changes
    select = (*plan.key, "select")
    # A segment of one method may leave its selection unsaid, until there is more to say.
    selects = any(key[: len(select)] == select for key in changes)
    if selects and "select" not in keys.parse(text)["segments"][plan.name]:
        changes = {select: [{"weights": plan.select[0].weights}], **changes}
    return rewritten(text, changes) if changes else text
