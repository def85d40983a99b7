"""Text elements for the page."""

from bokeh.models import Div

GOOD, BAD = "#00694d", "#b3380f"
_CSS = {"font-size": "14px", "overflow-wrap": "anywhere", "min-height": "1.3em", "display": "block"}


def text(words: str = "", name: str | None = None, **styles: str) -> Div:
    """Return a line of text with CSS `styles`. A model may supply it, so it is never markup."""
    css = _CSS | {key.replace("_", "-"): value for key, value in styles.items()}
    return Div(
        text=words,
        name=name,
        render_as_text=True,
        disable_math=True,
        margin=(1, 5),
        styles=css,
        sizing_mode="stretch_width",
    )
