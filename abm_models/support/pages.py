"""Self-contained HTML pages: one template, one style, and figures embedded in the file.

A page is a title and a list of blocks, made by the functions below. Plain strings are always escaped, so
users' text stays text. Matplotlib loads at the first figure, and pyplot's global state is never touched.
"""

import base64
import io
import math
import warnings
from collections.abc import Iterable, Sequence
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
from markupsafe import Markup, escape

from abm_models.support.files import PathLike, atomic_path, check_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Tone = Literal["good", "warn", "bad"]
# Okabe and Ito's colours, which stay apart under colour blindness. Blue and red come first.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a7a00", "#555555")
_DPI = 130
_POINTED = ".track:not(:has(:focus-visible))"  # the keys, while they are in use, outrank the pointer


def colour(index: int) -> str:
    """The colour of the `index`th series."""
    return COLOURS[index % len(COLOURS)]


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (7.0, 3.5), **options: Any
) -> tuple["Figure", Any]:
    """A figure of `size` inches and its (rows, columns) array of axes. `options` go to `Figure.subplots`."""
    from matplotlib.figure import Figure

    class DisplayableFigure(Figure):
        """Shows in a notebook even where pyplot was never imported."""

        def _repr_png_(self) -> bytes:
            return png(self)

    figure = DisplayableFigure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=8)
    return figure, axes


def plot_label(text: object, longest: int = 48) -> str:
    """A user's text, made safe for Matplotlib, which reads $...$ as mathematics and hides legends at _."""
    label = " ".join(str(text).split())
    if len(label) > longest:
        label = label[: longest - 1] + "…"
    return (" " if label.startswith("_") else "") + label.replace("$", r"\$")


def png(figure: "Figure", transparent: bool = False) -> bytes:
    """The figure as a PNG image."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A label in a script that the font lacks is drawn as boxes; the page's own text has it in full.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        warnings.filterwarnings("ignore", message="Matplotlib currently does not support")
        figure.savefig(
            buffer,
            format="png",
            dpi=_DPI,
            transparent=transparent,
            facecolor="none" if transparent else "white",
        )
    return buffer.getvalue()


def number(value: Any, digits: int = 4) -> str:
    """A table entry: `digits` significant figures, thousands grouped, and a dash for a missing value."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return "–" if value is None else str(value)
    if isinstance(value, Integral):
        return f"{int(value):,}"
    real = float(value)
    if math.isnan(real):
        return "–"
    if math.isinf(real):
        return "∞" if real > 0 else "−∞"
    return f"{real:,.0f}" if 10**digits - 0.5 <= abs(real) < 1e15 else f"{real:.{digits}g}"


def heading(text: str) -> Markup:
    """The title of a section."""
    return Markup("<h2>{}</h2>").format(text)


def subheading(text: str) -> Markup:
    """The title of a part of a section."""
    return Markup("<h3>{}</h3>").format(text)


def paragraph(text: str) -> Markup:
    """Running text."""
    return Markup("<p>{}</p>").format(text)


def bullets(items: Iterable[str]) -> Markup:
    """A list; nothing if there are no items."""
    inside = Markup().join(Markup("<li>{}</li>").format(item) for item in items)
    return Markup("<ul>{}</ul>").format(inside) if inside else Markup()


def banner(tone: Tone, headline: str, details: Iterable[str] = ()) -> Markup:
    """A coloured box for the verdict."""
    return Markup('<div class="banner {}"><p><strong>{}</strong></p>{}</div>').format(
        tone, headline, bullets(details)
    )


def table(frame: pd.DataFrame, index: bool = True, tones: Sequence[Tone | None] | None = None) -> Markup:
    """A table, with numbers formatted by `number`. `tones` colours its rows."""
    titles = ([frame.index.name or ""] if index else []) + list(frame.columns)
    head = Markup().join(Markup('<th scope="col">{}</th>').format(title) for title in titles)
    rows = []
    for position, (name, *values) in enumerate(frame.itertuples(name=None)):
        cells = [Markup('<th scope="row">{}</th>').format(str(name))] if index else []
        cells += [Markup("<td>{}</td>").format(number(value)) for value in values]
        tone = tones[position] if tones is not None else None
        opening = Markup('<tr class="{}">').format(tone) if tone else Markup("<tr>")
        rows.append(opening + Markup().join(cells) + Markup("</tr>"))
    return Markup(
        '<div class="scroll"><table><thead><tr>{}</tr></thead><tbody>{}</tbody></table></div>'
    ).format(head, Markup("\n").join(rows))


def facts(entries: Iterable[tuple[str, Any]]) -> Markup:
    """Names beside their values."""
    inside = (Markup("<dt>{}</dt><dd>{}</dd>").format(name, number(value)) for name, value in entries)
    return Markup("<dl>{}</dl>").format(Markup().join(inside))


def picture(figure: "Figure", description: str, caption: str = "") -> Markup:
    """An embedded figure. `description` is read out in place of the image."""
    return Markup('<figure><img alt="{}" width="{}" src="{}"><figcaption>{}</figcaption></figure>').format(
        description, round(100 * figure.get_figwidth()), _source(png(figure)), caption
    )


def _source(image: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(image).decode()


def slider(
    figure: "Figure",
    windows: Sequence[tuple[Any, bytes]],
    stops: Sequence[str],
    description: str,
    caption: str,
) -> Markup:
    """A figure through whose axes a frame shows for each of the `stops`, beginning at the last.

    `windows` pairs each of those axes with a PNG image of its frames, from the top down. The slider is a row
    of radio buttons, so it needs no script, and follows the pointer and the arrow keys. A page may have one.
    """
    front, behind = png(figure, transparent=True), Markup()
    for axis, frames in windows:
        box = axis.get_position()
        sides = f"left:{box.x0:.3%};top:{1 - box.y1:.3%};width:{box.width:.3%};height:{box.height:.3%}"
        behind += Markup('<div style="{}"><img alt="" src="{}"></div>').format(sides, _source(frames))
    buttons = Markup().join(
        Markup('<label><input type="radio" name="stop" value="{}"{}><span>{}</span></label>').format(
            number, " checked" * (number == len(stops) - 1), stop
        )
        for number, stop in enumerate(stops)
    )
    # A stop under the pointer comes second, so that it wins over the one that is chosen.
    rules = "".join(
        f".slider:has({track}>:nth-child({number + 1}){state}){{--frame:{number}}}"
        for track, state in ((".track", ">:checked"), (_POINTED, ":hover"))
        for number in range(len(stops))
    )
    return Markup(
        '<figure class="slider" style="--frames:{}"><style>{}</style>'
        '<div class="track" role="radiogroup" aria-label="{}">{}</div>'
        '<div class="frames">{}<img alt="{}" width="{}" src="{}"></div><figcaption>{}</figcaption></figure>'
    ).format(
        *(len(stops), Markup(rules), description, buttons, behind),
        *(description, round(100 * figure.get_figwidth()), _source(front), caption),
    )


def folded(title: str, *blocks: str) -> Markup:
    """Blocks that stay hidden until the reader opens them."""
    return Markup("<details><summary>{}</summary>{}</details>").format(title, Markup("\n").join(blocks))


@cache
def _asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def fragment(blocks: Iterable[str]) -> str:
    """Blocks with their style, for a notebook's `_repr_html_`. The style reaches nothing outside them."""
    inside = Markup("\n").join(map(escape, blocks))
    return f'<style>{_asset("page.css")}</style><div class="polyabm">{inside}</div>'


def write_page(path: PathLike, title: str, blocks: Iterable[str], subtitle: str = "") -> Path:
    """Write, in one step, a page that needs no other file, no script and no network.

    If `blocks` is a generator, a bad path fails before any of it runs.
    """
    import jinja2

    target = check_writable(path)
    template = jinja2.Environment(autoescape=True).from_string(_asset("page.html"))
    page = template.render(title=title, subtitle=subtitle, blocks=blocks, style=Markup(_asset("page.css")))
    with atomic_path(target) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return target
