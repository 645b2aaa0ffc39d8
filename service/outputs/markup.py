"""Builds the report's HTML so that a user's text always stays text."""

import html
from collections.abc import Iterable, Sequence


class Markup(str):
    """Every other string is escaped on its way into the document."""


def tag(selector: str, *content: object) -> Markup:
    """`selector` is the element's name and its classes, as in "span.badge.warning"."""
    name, *classes = selector.split(".")
    opening = f'{name} class="{" ".join(classes)}"' if classes else name
    inside = "".join(part if isinstance(part, Markup) else html.escape(str(part)) for part in content)
    return Markup(f"<{opening}>{inside}</{name}>")


def panel(title: str, *content: str) -> Markup:
    return tag("section.panel", tag("h2", title), *content)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Markup:
    """A heading that begins with # is that of a column of numbers."""
    styles = [".number" if heading.startswith("#") else "" for heading in headings]

    def line(cell: str, contents: Iterable[object]) -> Markup:
        return tag("tr", *(tag(cell + style, each) for style, each in zip(styles, contents, strict=True)))

    head = tag("thead", line("th", (heading.removeprefix("#") for heading in headings)))
    return tag("div.scroll", tag("table", head, tag("tbody", *(line("td", row) for row in rows))))
