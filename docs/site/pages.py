"""MkDocs hooks that add what lies outside docs/: the README, the notebooks, the reference and linked files.

The sources link to each other by their paths in the repository, so that they also read well there.
"""

import posixpath
import re
from pathlib import Path

import reference
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[2]
_RENAMED = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_RENAMED["notebooks"] = "notebooks/1-first-study.md"
_PANDAS_TABLE = '<table border="1" class="dataframe">'  # the theme styles only plain tables
_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+(?=[)#])")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    added: dict[str, str | bytes] = {**reference.pages()}
    sources = {f"docs/{page.src_uri}": page.content_string for page in files.documentation_pages()}
    sources |= {name: (ROOT / name).read_text() for name in _RENAMED if name.endswith(".md")}
    for notebook in sorted((ROOT / "notebooks").glob("*.ipynb")):
        exporter = MarkdownExporter()
        text, made = exporter.from_filename(str(notebook), {"unique_key": notebook.stem})
        sources[f"notebooks/{notebook.name}"] = text.replace(_PANDAS_TABLE, "<table>")
        added |= {f"notebooks/{name}": image for name, image in made["outputs"].items()}

    for source, text in sources.items():
        added[_uri(source)], targets = _relinked(source, text)
        as_they_are = [path for path in targets if _uri(path) == path and (ROOT / path).is_file()]
        added |= {path: (ROOT / path).read_bytes() for path in as_they_are}
    for uri, content in added.items():
        if old := files.get_file_from_path(uri):
            files.remove(old)
        files.append(File.generated(config, uri, content=content))
    return files


def _uri(path: str) -> str:
    """Where a file of the repository goes in the site."""
    return _RENAMED.get(path) or path.removeprefix("docs/").replace(".ipynb", ".md")


def _relinked(source: str, text: str) -> tuple[str, list[str]]:
    """The text with links that hold in the site, and the paths in the repository to which they led."""
    targets = []

    def relink(link: re.Match[str]) -> str:
        targets.append(posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0])))
        return posixpath.relpath(_uri(targets[-1]), posixpath.dirname(_uri(source)) or ".")

    return _LINK.sub(relink, text), targets
