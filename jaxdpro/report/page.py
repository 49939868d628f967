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
from jaxdpro.report.guide import CAVEATS, guide_to
from jaxdpro.report.render import Document, versioned


class Part(NamedTuple):
    document: Document
    plots: Sequence[Callable[[], Any]] = ()  # drawn only for a page
    kind: str = ""  # its topic in the guide


Chapters = Sequence[tuple[str, Sequence[Part]]]


def _image(plot: Callable[[], Any]) -> dict[str, Any]:
    figure = plot()
    stream = io.BytesIO()
    figure.set_dpi(144)
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)  # or saving would draw it twice
    figure.savefig(stream, format="png", dpi=144, metadata={"Software": None})
    return {
        "data": base64.b64encode(stream.getvalue()).decode(),
        "width": round(96 * figure.get_figwidth()),
    }


def _without_repeats(chapters: Chapters, keep_first: bool) -> tuple[Chapters, set[str]]:
    """A chapter gives each fact and note once. The caveats are taken out, and returned."""
    said: set[str] = set()

    def less_caveats(text: str) -> str:
        for caveat in (caveat for caveat in CAVEATS if caveat in text):
            if caveat in said or not keep_first:
                text = text.replace(f" {caveat}", "").replace(caveat, "")
            said.add(caveat)
        return text.strip()

    def shortened(document: Document, earlier: list[Document]) -> Document:
        facts = document.facts.items()
        options = document.options.items()
        notes = (note for note in document.notes if all(note not in e.notes for e in earlier))
        is_repeat = any(all(item in e.options.items() for item in options) for e in earlier)
        return dataclasses.replace(
            document,
            verdict=less_caveats(document.verdict),
            facts=dict(f for f in facts if all(f not in e.facts.items() for e in earlier)),
            options={} if is_repeat else document.options,
            notes=list(filter(None, map(less_caveats, notes))),
        )

    shorter = []
    for name, parts in chapters:
        whole = [part.document for part in parts]
        documents = [shortened(document, whole[:place]) for place, document in enumerate(whole)]
        shorter.append(
            (name, [p._replace(document=d) for p, d in zip(parts, documents, strict=True)])
        )
    return shorter, said


def _documents(chapters: Chapters) -> list[Document]:
    return [
        dataclasses.replace(part.document, title=f"{name}: {part.document.title}")
        if len(chapters) > 1
        else part.document
        for name, parts in chapters
        for part in parts
    ]


class Findings(NamedTuple):
    """A report. Its `answers` say in a few words what each chapter has found."""

    title: str
    summary: Part
    chapters: Chapters
    values: Mapping[str, Any]
    answers: Sequence[Document] = ()

    def _for_a_reader(self) -> tuple[Chapters, list[tuple[str, str]]]:
        chapters, said = _without_repeats(self.chapters, keep_first=False)
        return chapters, list(guide_to({p.kind for _, parts in chapters for p in parts}, said))

    def text(self) -> str:
        """The summary and the answers come last, where a terminal leaves them in view."""
        documents = _documents(_without_repeats(self.chapters, keep_first=True)[0])
        return "\n\n\n".join(map(render.text, [*documents, self.summary.document, *self.answers]))

    def markdown(self) -> str:
        chapters, guide = self._for_a_reader()
        notes = [Document(f"How to read it: {heading}", text) for heading, text in guide]
        documents = [*self.answers, self.summary.document, *_documents(chapters), *notes]
        return "\n".join(map(render.markdown, documents))

    def latex(self) -> str:
        """The findings as LaTeX. Each table stands alone, since it will be moved."""
        return "\n".join(map(render.latex, [self.summary.document, *_documents(self.chapters)]))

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

        chapters, guide = self._for_a_reader()
        template = (resources.files("jaxdpro.report") / "page.html").read_text(encoding="utf-8")
        return jinja2.Template(template, autoescape=True).render(
            title=escape.terminal(self.title),
            answers=list(map(render.html, self.answers)),
            summary=shown(self.summary),
            chapters=[(escape.terminal(name), map(shown, parts)) for name, parts in chapters],
            guide=guide,
            version=__version__,
        )
