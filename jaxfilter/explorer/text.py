"""Words on the page."""

from bokeh.models import Div

GOOD, BAD = "#00694d", "#b3380f"


def text(words: str = "", name: str | None = None, **styles: str) -> Div:
    """Never read as markup, since it may hold a model's own words."""
    look = {key.replace("_", "-"): value for key, value in styles.items()}
    look = {
        "font-size": "14px",
        "overflow-wrap": "anywhere",
        "min-height": "1.3em",
        "display": "block",
    } | look
    return Div(
        text=words,
        name=name,
        render_as_text=True,
        disable_math=True,
        margin=(1, 5),
        styles=look,
        sizing_mode="stretch_width",
    )
