"""What MkDocs needs beside docs/: the README, the changelog, the reference, and linked files.

The pages are written to be read in the repository, so their links to anything outside docs/ are
redirected here. `mkdocs.yml` loads this file as a hook, and as an extension for the docstrings.
"""

import os
import re
import textwrap
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import jaxdpro

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
# The pages that stand outside docs/, by their places in the site.
OUTSIDE = {"index.md": ROOT / "README.md", "changelog.md": ROOT / "CHANGELOG.md"}
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=(#[^)\s]*)?\))")
LANGUAGES = {".py": "python", ".toml": "toml", ".c": "c", ".cff": "yaml"}


def topics() -> dict[str, list[str]]:
    """The public names under each topic, from the table in api.md."""
    table = (DOCS / "api.md").read_text("utf-8").partition("| topic |")[2].partition("\n\n")[0]
    rows = (line.split("|")[1:3] for line in table.splitlines()[2:])
    return {topic.strip(): re.findall(r"`(.+?)`", names) for topic, names in rows}


def reference_uri(topic: str) -> str:
    return f"reference/{topic.lower().replace(' ', '-')}.md"


def reference_page(topic: str, names: list[str]) -> str:
    """A model's page leaves out the methods that it has from `Model`. A result's has them all."""
    parts = [f"# {topic}", "The examples start from [these lines](../api.md#the-examples)."]
    for name in names:
        value = getattr(jaxdpro, name, None)
        is_family = isinstance(value, type) and issubclass(value, jaxdpro.Model)
        is_result = hasattr(value, "to_latex")
        options = {"inherited_members": is_result, "merge_init_into_class": not is_result}
        if is_family and value not in (jaxdpro.Model, jaxdpro.TreatmentModel):
            options["members"] = False
        lines = "".join(f"\n        {key}: {setting}" for key, setting in options.items())
        parts.append(f"::: jaxdpro.{name}\n    options:{lines}")
    return "\n\n".join(parts)


def uri_of(path: Path) -> str:
    """Where a file or a folder of the repository is in the site."""
    for uri, page in OUTSIDE.items():
        if path == page:
            return uri
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return f"source/{path.relative_to(ROOT).as_posix()}.md"


def source_pages(path: Path) -> dict[str, str]:
    """A page that shows a file; or for a folder, a list of its files and a page for each."""
    title = f"# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_file():
        code = f"````{LANGUAGES.get(path.suffix, 'text')}\n{path.read_text('utf-8')}````\n"
        return {uri_of(path): f"---\nsearch:\n  exclude: true\n---\n{title}{code}"}
    inside = sorted(file for file in path.iterdir() if file.suffix in LANGUAGES)
    listing = "".join(f"- [`{file.name}`]({path.name}/{file.name}.md)\n" for file in inside)
    pages = {uri: text for file in inside for uri, text in source_pages(file).items()}
    return pages | {uri_of(path): title + listing}


def on_config(config: MkDocsConfig) -> None:
    (section,) = (entry["Reference"] for entry in config.nav if "Reference" in entry)
    section += map(reference_uri, topics())
    config.site_name += f" {jaxdpro.__version__}"


def on_files(files: Files, config: MkDocsConfig) -> None:
    made = {uri: page.read_text("utf-8") for uri, page in OUTSIDE.items()}
    for topic, names in topics().items():
        made[reference_uri(topic)] = reference_page(topic, names)
    for page in (*OUTSIDE.values(), *DOCS.rglob("*.md")):
        for link in LINK.finditer(page.read_text("utf-8")):
            target = (page.parent / link[0]).resolve()
            if not target.exists():
                raise PluginError(f"{page.name} links to {link[0]}, which does not exist.")
            if target not in OUTSIDE.values() and not target.is_relative_to(DOCS):
                made |= source_pages(target)
    for uri, text in made.items():
        files.append(File.generated(config, uri, content=text))


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    uri = page.file.src_uri
    if uri.startswith(("reference/", "source/")):
        return markdown
    folder = ROOT if uri in OUTSIDE else (DOCS / uri).parent

    def redirected(link: re.Match[str]) -> str:
        target = uri_of((folder / link[0]).resolve())
        return Path(os.path.relpath(target, Path(uri).parent)).as_posix()

    markdown = LINK.sub(redirected, markdown)
    # In a table, GitHub needs a backslash before a bar in code, and MkDocs would show it.
    markdown = re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)
    if uri == "api.md":
        for topic, names in topics().items():
            markdown = markdown.replace(f"| {topic} |", f"| [{topic}]({reference_uri(topic)}) |")
            for name in names:
                markdown = markdown.replace(f"`{name}`", f"[`{name}`][jaxdpro.{name}]")
        start = textwrap.dedent(str(jaxdpro.__doc__).partition("start from:")[2]).strip()
        markdown += f"\n## The examples\n\nEach example starts from:\n\n```python\n{start}\n```\n"
    return markdown


class PlainDocstrings(griffe.Extension):
    """Our docstrings, which are written for `help`, in the form that mkdocstrings reads."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None:
            return

        def one_for_each(entry: re.Match[str]) -> str:
            return "".join(f"    {name}:{entry[2]}" for name in re.findall(r"\w+", entry[1]))

        text = obj.docstring.value
        text = re.sub(r"^    (\w+(?:,\s+\w+)+):(.*\n(?: {8}.*\n)*)", one_for_each, text, flags=re.M)
        public = "|".join(jaxdpro.__all__)
        text = re.sub(rf"(as (?:for|in)\s+)`({public})`", r"\1[`\2`][jaxdpro.\2]", text)
        obj.docstring.value = text.replace("\nExample:\n", "\nExamples:\n")
