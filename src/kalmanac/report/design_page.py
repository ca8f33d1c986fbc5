"""The report of a design that has seen no data yet."""

from collections.abc import Sequence

from kalmanac.report.page import Answer, Block, Note, Page, PageTable, Section, Verdict
from kalmanac.report.review import Review, Topic, verdict


def design_page(review: Review, topics: Sequence[Topic], name: str, truth: str | None) -> Page:
    """The verdict, then a section for each question."""
    level, (headline, *others) = verdict(topics)
    facts = {
        "states": len(review.design.error_states),
        "sensors": ", ".join(review.design.sensors),
        "rows": len(review.rows),
    }
    return Page(
        f"Design of {name}",
        [Section(topic.title, _blocks(topic)) for topic in topics],
        subtitle=f"In a world that follows {truth or 'the model itself'}",
        verdict=Verdict(level, headline, " ".join(f"{finding}." for finding in others)),
        facts=facts | ({"interval": review.rows.dt} if review.rows.dt else {}),
    )


def _blocks(topic: Topic) -> list[Block]:
    blocks: list[Block] = [
        *[Answer(topic.answer)] * bool(topic.answer),
        *topic.text,
        *(Note("Take care", text) for text in topic.cautions),
    ]
    if topic.table:
        header, *rows = topic.table
        blocks.append(PageTable([str(cell) for cell in header], rows))
    return blocks + [topic.panels[k : k + 2] for k in range(0, len(topic.panels), 2)]
