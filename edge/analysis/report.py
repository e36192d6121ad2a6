"""A scorecard as one HTML file that needs nothing else."""

import base64
import io
import warnings
from html import escape

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from edge.analysis.scorecard import MEANINGS, Plot, Scorecard, show

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # safe for colour blindness
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; max-width: 1100px; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; margin-bottom: 1.5em }
td, th { padding: .25em .8em; border-bottom: 1px solid #dde1e7; text-align: left }
.n { text-align: right; font-variant-numeric: tabular-nums }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(480px, 100%), 1fr)); gap: 1em }
img { width: 100%; max-width: 720px }
"""


def render(title: str, about: str, card: Scorecard) -> str:
    parts = [f"<h1>{escape(title)}</h1><p>{escape(about)}</p><table>"]
    for key, value in card.figures.items():
        parts.append(f"<tr><th>{key}</th><td class=n>{show(value)}</td><td>{escape(MEANINGS[key])}</td></tr>")
    parts.append("</table>")
    if card.confusion:
        states = next(iter(card.confusion.values()))
        parts.append("<h2>Confusion</h2><table><tr><th>truth \\ result</th>")
        parts += [f"<th class=n>{escape(state)}</th>" for state in states]
        for label, counts in card.confusion.items():
            parts += [
                f"<tr><th>{escape(label)}</th>",
                *(f"<td class=n>{show(n)}</td>" for n in counts.values()),
            ]
        parts.append("</table>")
    parts += ["<div class=plots>", *map(_image, card.plots), "</div>"]
    head = (
        '<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content="width=device-width">'
    )
    return f"{head}<title>{escape(title)}</title><style>{_STYLE}</style>\n" + "\n".join(parts) + "\n</html>\n"


def _image(plot: Plot) -> str:
    # Names are the user's text: a dollar sign is not mathematics, and a leading underscore hides nothing.
    with matplotlib.rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # glyphs that the font lacks
        figure = Figure(figsize=(6.4, 3.3), dpi=150, layout="constrained")
        axes = figure.subplots()
        legend: list[tuple[object, str]] = []
        if plot.shaded and plot.shaded[1].any():
            edges = np.concatenate([plot.x[:1], (plot.x[1:] + plot.x[:-1]) / 2, plot.x[-1:]])
            where = np.append(plot.shaded[1], False).astype(float)
            shade = axes.fill_between(
                edges, 0, where, step="post", color="#f3dfb8", lw=0, transform=axes.get_xaxis_transform()
            )
            legend.append((shade, plot.shaded[0]))
        if plot.band:
            legend.append(
                (axes.fill_between(plot.x, *plot.band[1:], color=_COLOURS[0], alpha=0.2, lw=0), plot.band[0])
            )
        for at, (name, values) in enumerate(plot.lines.items()):
            style = ("-", ":", "-.")[at // len(_COLOURS) % 3]
            legend.append(
                (axes.plot(plot.x, values, style, color=_COLOURS[at % len(_COLOURS)], lw=1.1)[0], name)
            )
        if plot.truth:
            legend.append((axes.plot(plot.x, plot.truth[1], "k--", lw=0.8)[0], plot.truth[0]))
        if plot.top:
            axes.set_ylim(0, plot.top)
        axes.set_title(plot.title[-70:], fontsize=10, loc="left")
        axes.set(xlabel=plot.x_label, ylabel=plot.y_label)
        axes.spines[["top", "right"]].set_visible(False)
        figure.legend(
            *zip(*legend, strict=True), loc="outside lower center", ncols=5, frameon=False, fontsize=8
        )
        image = io.BytesIO()
        figure.savefig(image, format="png", metadata={"Software": None})
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(plot.title)}: {escape(plot.y_label)}" src="data:image/png;base64,{data}">'
