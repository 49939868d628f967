"""Several results as one piece of text, JSON, Markdown, LaTeX or a self-contained HTML page."""

import base64
import dataclasses
import io
import json
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from typing import Any, NamedTuple

from jaxdpro._version import __version__
from jaxdpro.report import escape, render
from jaxdpro.report.document import Document, versioned


class Part(NamedTuple):
    document: Document
    plots: Sequence[Callable[[], Any]] = ()  # drawn only for a page


def _image(plot: Callable[[], Any]) -> dict[str, Any]:
    figure, stream = plot(), io.BytesIO()
    figure.savefig(stream, format="png", dpi=144, metadata={"Software": None})
    return {
        "data": base64.b64encode(stream.getvalue()).decode(),
        "width": round(96 * figure.get_figwidth()),
    }


class Findings(NamedTuple):
    title: str
    summary: Part
    chapters: Sequence[tuple[str, Sequence[Part]]]
    values: Mapping[str, Any]

    def _documents(self) -> list[Document]:
        """The summary comes last, where a terminal leaves it in view; one chapter needs none."""
        documents = [
            dataclasses.replace(part.document, title=f"{name}: {part.document.title}")
            if len(self.chapters) > 1
            else part.document
            for name, parts in self.chapters
            for part in parts
        ]
        if len(self.chapters) != 1:
            return [*documents, self.summary.document]
        notes = [*documents[-1].notes, *self.summary.document.notes]
        return [*documents[:-1], dataclasses.replace(documents[-1], notes=notes)]

    def text(self) -> str:
        return "\n\n\n".join(map(render.text, self._documents()))

    def markdown(self) -> str:
        return "\n".join(map(render.markdown, self._documents()))

    def latex(self) -> str:
        return "\n".join(map(render.latex, self._documents()))

    def json(self) -> str:
        return json.dumps(versioned(self.values), indent=2, allow_nan=False)

    def html(self) -> str:
        import jinja2

        def shown(part: Part) -> dict[str, Any]:
            images = [_image(plot) for plot in part.plots]
            return {
                "html": render.html(part.document),
                "title": part.document.title,
                "images": images,
            }

        template = (resources.files("jaxdpro.report") / "page.html").read_text(encoding="utf-8")
        return jinja2.Template(template, autoescape=True).render(
            title=escape.terminal(self.title),
            summary=shown(self.summary),
            chapters=[(escape.terminal(name), map(shown, parts)) for name, parts in self.chapters],
            version=__version__,
        )
