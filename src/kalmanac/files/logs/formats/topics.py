"""Choose among the tables of a file that holds several."""

import difflib
from collections.abc import Mapping

from kalmanac.errors import InputError
from kalmanac.files.logs.names import quoted

_MOST_LISTED = 300


class TopicError(InputError):
    """A file holds several tables, and none was chosen.

    `kinds` has the type of each topic's messages, or else its name. Tags mark the rows of a text.
    """

    kinds: Mapping[str, str]
    are_tags: bool


def selects_rows(topic: str) -> bool:
    """Whether a topic is ``COLUMN=VALUE``, which picks rows out of one table."""
    return "=" in topic


def chosen(
    topic: str | None,
    sizes: Mapping[str, int | None],
    name: str,
    kinds: Mapping[str, str] | None = None,
) -> str:
    """The topic that is meant. `sizes` has the rows of each, where they are known."""
    for candidate in () if topic is None else (topic, f"/{topic}"):
        if candidate in sizes:
            return candidate
    if not sizes:
        raise InputError(f"{name} has no messages.")
    lines = [f"  {key}" + (f" ({n:,} rows)" if n else "") for key, n in sizes.items()]
    listing = "\n".join(lines[:_MOST_LISTED])
    if topic is not None:
        close = difflib.get_close_matches(topic, sizes, n=1)
        hint = f" Did you mean {quoted(close[0])}?" if close else ""
        raise InputError(f"{name} has no topic {quoted(topic)}.{hint} It has:\n{listing}")
    error = TopicError(
        f"{name} holds these topics:\n{listing}\nChoose one with --topic. The commands ins, "
        "attitude and track find an IMU and fixes among them by themselves."
    )
    error.kinds = {key: (kinds or {}).get(key, key) for key in sizes}
    error.are_tags = not any(sizes.values())
    raise error


def needs_extra(name: str, kind: str) -> InputError:
    """The refusal when the library for a robot's log is not installed."""
    return InputError(
        f'{name} is {kind}, which needs the extra "robot". In kalmanac\'s folder, run '
        'pip install ".[robot]".'
    )
