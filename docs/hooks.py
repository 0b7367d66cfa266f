"""What MkDocs needs to serve the README, the notebooks and the pages of docs/ as one site."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def pages_in(nav):
    """The file names in a nested menu."""
    if isinstance(nav, str):
        return {nav}
    entries = nav.values() if isinstance(nav, dict) else nav
    return {page for entry in entries for page in pages_in(entry)}


def on_config(config):
    """List last any page that the menu leaves out, so that a new page can always be reached."""
    unlisted = {page.name for page in ROOT.glob("docs/*.md")} - pages_in(config.nav)
    if unlisted:
        config.nav.append({"More": sorted(unlisted)})


def on_files(files, config):
    """Make the README the home page, and offer the notebooks for download."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, f"notebooks/{notebook.name}", abs_src_path=str(notebook)))


def on_page_markdown(markdown, **_):
    """On the site, the notebooks lie beside the pages and not one folder up."""
    return markdown.replace("](../notebooks/", "](notebooks/")


def on_page_content(html, **_):
    """A docstring announces a formula with two colons, of which a reader should see one."""
    return html.replace("::</p>", ":</p>")
