"""A report on one HTML page that needs no other file, no script and no network."""

import base64
import io
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from importlib.metadata import version
from typing import Any

import numpy as np

from ...core import Array, Calibration, PlanarReconstruction, PolytomoError
from ...core.data.stack import Stack, as_stack
from ...core.reconstruct_volume import reconstruct_slice
from ..atomic import write_atomically
from ..faults import FilePath
from ..figures import assumptions_of, report_of
from ..figures.content import Report
from ..figures.display import RELIABLE_COLOUR, UNRELIABLE_COLOUR, orthogonal_slices
from ..figures.numbers import readable
from ..figures.solids import points_of
from ..report import headline, stack_summary

CITATION = (
    "R. Wang, F. G. Bossema, T. Blu and P. L. Dragotti, “Reconstructing classes of 3D FRI signals "
    "from sampled tomographic projections at unknown angles”."
)
DPI, SLICE_SIDE = 150, 512
OPEN_ROWS = 30  # A longer table starts folded.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1b1b; background: white;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.5rem } h2, summary { font-size: 1.1rem; font-weight: 600; margin: 1.4rem 0 .4rem }
.verdict { border-left: 6px solid #006b66; background: #e9f6f5; padding: .1rem 1rem }
.doubted { border-color: #b81d12; background: #fdeeec } .caution { color: #8a4b00 }
figure { margin: 1.2rem 0; break-inside: avoid } img { max-width: 100%; max-height: 26rem }
figcaption, footer { color: #555; font-size: .9rem } footer { margin-top: 2rem }
details { overflow-x: auto } pre { white-space: pre-wrap; font: inherit }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .15rem 1rem .15rem 0; border-bottom: 1px solid #ddd }
details table { font-size: .85rem } details td:not(:last-child) { white-space: nowrap }
"""


def page_html(
    result: Any,
    *,
    stack: Any = None,
    name: str = "",
    settings: Mapping[str, Any] | None = None,
    preview: tuple[Array, int] | None = None,
) -> str:
    """Return the verdict, the figures, the pictures, the tables and the settings as a page.

    Parameters
    ----------
    result : Reconstruction, Particles, PlanarReconstruction or Calibration
    stack : array-like or Stack, optional
        The views or the sinogram that it came from, to draw the result over.
    name
        Of the stack.
    settings
        What the user chose, by name.
    preview
        A tomogram's (z, y, x) voxels and their binning. Without it, a calibration's page has one
        slice, which is reconstructed here.
    """
    stack = stack if stack is None or isinstance(stack, Stack) else Stack(stack)
    if stack is not None and len(stack.data.shape) == 3:
        stack = as_stack(stack)
    report = report_of(result, stack and stack.angles_deg)
    title = escape(name or "Polytomo report")
    body = [
        f"<h1>{title}</h1>",
        _verdict(result, report),
        "<h2>Figures</h2>",
        _pairs(report.figures),
        "<p>Errors are one standard error.</p>",
        *_pictures(result, report, stack, preview),
        _list("Notes", result.notes),
        _list("Assumptions", assumptions_of(result)),
        *(_table(heading, table.columns) for heading, table in report.tables.items()),
        "<h2>Input and settings</h2>",
        f"<pre>{escape(stack_summary(stack))}</pre>" if stack else "",
        _pairs(settings) if settings else "<p>No settings were recorded.</p>",
        f"<footer>Made with napari-polytomo {escape(version('napari-polytomo'))}. Please cite it "
        f"and the paper that it builds on: {CITATION}</footer>",
    ]
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        f'<meta name="viewport" content="width=device-width"><title>{title}</title>'
        f"<style>{STYLE}</style>"
    )
    return "\n".join(['<!DOCTYPE html><html lang="en">', head, *filter(None, body), "</html>\n"])


def write_page(result: Any, path: FilePath, **contents: Any) -> None:
    """Write `page_html` atomically."""
    write_atomically(path, page_html(result, **contents).encode(errors="replace"), result.files)


def _verdict(result: Any, report: Report) -> str:
    word, style = ("Reliable", "") if result.reliable else ("UNRELIABLE", " doubted")
    lines = [f"<p><b>{word}.</b> {escape(headline(result))}.</p>"]
    lines += [f"<p>{escape(readable(doubt))}</p>" for doubt in result.doubts]
    lines += [f'<p class="caution">{escape(report.caution)}</p>'] * bool(report.caution)
    return f'<div class="verdict{style}">{"".join(lines)}</div>'


def _pictures(
    result: Any, report: Report, stack: Stack | None, preview: tuple[Array, int] | None
) -> Iterator[str]:
    from ..figures import pictures  # matplotlib is slow to load.

    if isinstance(result, PlanarReconstruction):
        sinogram = None if stack is None else np.asarray(stack.data)
        yield _figure(pictures.planar_picture(result, sinogram), "The result in its plane.")
        return
    if has_body := len(points_of(result)) > 0:
        yield _figure(pictures.body_picture(result), "The result from three sides.")
    if stack is not None:
        caption = "Some of the views" + ", with the result drawn over them" * has_body
        yield _figure(pictures.views_picture(result, stack), f"{caption}.")
    if preview is not None:
        voxels, binning = preview
        slices = orthogonal_slices(voxels, tuple(side // 2 for side in voxels.shape))
        caption = f"The tomogram's central slices{_binned(binning)}. The tilt axis is y."
        yield _figure(pictures.slices_picture(result, slices, binning), caption)
    elif stack is not None and isinstance(result, Calibration):
        binning = -(-max(stack.frame) // SLICE_SIDE)
        try:
            slices = {"xz": reconstruct_slice(stack, result, binning=binning)}
        except PolytomoError as error:
            yield f"<p>There is no slice. {escape(str(error))}</p>"
        else:
            caption = f"The central slice across the axis{_binned(binning)}."
            yield _figure(pictures.slices_picture(result, slices, binning), caption)
    plots, histograms = list(report.plots.values()), list(report.histograms.items())[:1]
    if plots or histograms:
        colour = RELIABLE_COLOUR if result.reliable else UNRELIABLE_COLOUR
        caption = f"{' and '.join(report.plots).capitalize()} of the views that were used"
        caption += ", and the sizes of the reliable particles" * bool(histograms)
        yield _figure(pictures.plots_picture(plots, histograms, colour), f"{caption}.")


def _binned(factor: int) -> str:
    return f", binned by {factor}" * (factor > 1)


def _figure(picture: Any, caption: str) -> str:
    content = io.BytesIO()
    picture.savefig(content, format="png", dpi=DPI, metadata={"Software": None})
    source, caption = base64.b64encode(content.getvalue()).decode(), escape(caption)
    image = f'<img alt="{caption}" src="data:image/png;base64,{source}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def _list(heading: str, texts: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(readable(text))}</li>" for text in texts)
    return items and f"<h2>{heading}</h2><ul>{items}</ul>"


def _pairs(values: Mapping[str, Any]) -> str:
    rows = (f"<tr>{_cells('th', [key])}{_cells('td', [each])}</tr>" for key, each in values.items())
    return f"<table>{''.join(rows)}</table>"


def _table(heading: str, columns: Mapping[str, list[str]]) -> str:
    rows = [f"<tr>{_cells('td', row)}</tr>" for row in zip(*columns.values(), strict=True)]
    table = f"<table><tr>{_cells('th', columns)}</tr>{''.join(rows)}</table>"
    state = " open" * (len(rows) <= OPEN_ROWS)
    return f"<details{state}><summary>{escape(heading)}</summary>{table}</details>"


def _cells(tag: str, values: Iterable[Any]) -> str:
    return "".join(f"<{tag}>{escape(str(value))}</{tag}>" for value in values)
