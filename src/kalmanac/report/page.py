"""A page as plain data, and its HTML. All text is shown as it is given, never as markup."""

import functools
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import jinja2
from plotly.offline import get_plotlyjs

from kalmanac import __version__
from kalmanac.figures import Panel
from kalmanac.files.output import write_text
from kalmanac.report.labels import Labels, clock_text
from kalmanac.report.packing import text_of
from kalmanac.report.plots import encode, place_of

Level = Literal["good", "warning", "bad"]


@dataclass(frozen=True)
class Verdict:
    """The answer, at the top of the page."""

    level: Level
    headline: str
    detail: str = ""


@dataclass(frozen=True)
class Evidence:
    """Words that lead to the plot whose title is, or holds, `panel`, zoomed to a time or a span."""

    text: str
    panel: str
    time: Any = None
    until: Any = None


def leads_to(panel: str, time: Any) -> list[Evidence]:
    """The evidence of a finding, if it has a time."""
    return [] if time is None else [Evidence(f"See {clock_text(time)}", panel, time)]


@dataclass(frozen=True)
class Note:
    """A card for one finding, with what to do about it."""

    title: str
    text: str = ""
    advice: str = ""
    level: Level = "warning"
    tag: str = ""
    evidence: Sequence[Evidence] = ()


@dataclass(frozen=True)
class Answer:
    """The sentence that a section comes to, which stands at its head."""

    text: str


@dataclass(frozen=True)
class Badge:
    """A coloured word in a table, such as "pass"."""

    text: str
    level: Level


@dataclass(frozen=True)
class PageTable:
    """Rows of text, numbers, badges, evidence and None. A folded table opens on a click."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    folded: bool = False

    @property
    def numeric(self) -> list[bool]:
        """For each column, whether it holds numbers and so is aligned to the right."""
        return [
            any(isinstance(row[k], numbers.Real) for row in self.rows)
            for k in range(len(self.header))
        ]


Block = str | Answer | Note | PageTable | Panel | Sequence[Panel]


@dataclass(frozen=True)
class Section:
    """A heading over paragraphs, notes, tables and panels. A list of panels stands side by side."""

    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    """A title, a verdict, a row of facts, and sections; empty sections are left out."""

    title: str
    sections: Sequence[Section]
    _: KW_ONLY
    subtitle: str = ""
    verdict: Verdict | None = None
    facts: Mapping[str, Any] = field(default_factory=dict)
    labels: Labels = field(default_factory=Labels)

    def html(self) -> str:
        """The whole page, with its scripts and data inside."""
        panels = list(dict.fromkeys(self._panels()))
        moments = [t for e in self._evidence() for t in (e.time, e.until) if t is not None]
        plots = encode([self.labels.on(panel) for panel in panels], moments)
        return _template().render(
            page=self,
            sections=[section for section in self.sections if section.blocks],
            place={panel: k for k, panel in enumerate(panels)},
            plots=plots,
            plotly=_packed_plotly() if panels else "",
            style=_asset("page.css"),
            script="\n".join(_asset(f"{name}.js") for name in ("unpack", "series", "page")),
            version=__version__,
        )

    def write(self, path: str | PathLike[str], inputs: Iterable[Any] = ()) -> Path:
        """Write the whole page or nothing, to a file that is none of `inputs`; return its path."""
        write_text(path, self.html(), inputs=inputs)
        return Path(path)

    def _evidence(self) -> Iterator[Evidence]:
        for block in (block for section in self.sections for block in section.blocks):
            if isinstance(block, Note):
                yield from block.evidence
            elif isinstance(block, PageTable):
                yield from (
                    cell for row in block.rows for cell in row if isinstance(cell, Evidence)
                )

    def _panels(self) -> Iterator[Panel]:
        for section in self.sections:
            for block in section.blocks:
                if isinstance(block, Panel):
                    yield block
                elif not isinstance(block, str | Answer | Note | PageTable):
                    yield from block


def cell_text(value: Any) -> str:
    """A value as a table shows it."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return f"{int(value):,}"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return f"{float(value):.6g}".replace("nan", "–").replace("inf", "∞")
    return "" if value is None else str(value)


@functools.cache
def _packed_plotly() -> str:
    """Packed, Plotly leaves 3 MB more of the page for rows."""
    return text_of(get_plotlyjs().encode())


def _asset(name: str) -> str:
    return (resources.files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["cell"] = cell_text
    environment.filters["place"] = place_of
    environment.tests["a"] = lambda value, kind: type(value).__name__ == kind
    return environment.from_string(_asset("page.html"))
