"""The picture of a site: what it knows, how well, and where it knows nothing."""

from os import PathLike

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from dslam.plots.canvas import save_figure
from dslam.plots.floors import Legend, annotate, draw_anchors, floor_panels, mark, xy
from dslam.sites.site import Site

_KNOWN_RADIUS = 4.0  # metres from where somebody walked
_UNKNOWN_COLOUR = (0.95, 0.55, 0.45, 0.2)
_SOURCES = ("magnetic field", "o", 2), ("WiFi scan", "o", 14), ("beacon scan", "^", 14)  # label, marker and its area
_BY_SIGMA = ScalarMappable(Normalize(0, 5), "viridis")


def draw_site(site: Site, path: str | PathLike[str]) -> None:
    save_figure(site_figure(site), path)


def site_figure(site: Site) -> Figure:
    """Fingerprints are coloured by how well they are placed."""
    corners = np.reshape(site.plan.bounds, (2, 2)) if site.plan else xy(site.mapped.head(1))
    frame = [(floor, x, y) for floor in site.floors or [0] for x, y in corners.tolist()]
    points = site.mapped.vstack(pl.DataFrame(frame, site.mapped.schema, orient="row"))
    figure, panels = floor_panels(points, [site.anchors], site.plan)
    legend: Legend = {"nothing known": {"fc": _UNKNOWN_COLOUR}}
    for floor, axes in panels.items():
        walked = site.traffic.filter(floor=floor).unique(["x", "y"], maintain_order=True)
        _shade_unknown(axes, site.mapped.filter(floor=floor))
        legend |= mark(axes, walked, "walked", marker="s", ms=2, mew=0, c="#9e9e9e", zorder=1)
        for known, (label, marker, size) in zip(site.fingerprints, _SOURCES, strict=True):
            if (here := known.floor == floor).any():
                at = known.position[here]
                colour = _BY_SIGMA.to_rgba(np.sqrt(known.variance[here]))
                rim = 0.3 * (size > 2)
                axes.scatter(at.real, at.imag, size, colour, marker=marker, zorder=2, edgecolors="white", lw=rim)
                legend[label] = {"ls": "none", "marker": marker, "ms": np.sqrt(size) + 1, "c": "#2a788e"}
        legend |= draw_anchors(axes, site.anchors, floor, 0.7)

    scans = sum(len(known.floor) for known in site.fingerprints[1:])
    width, height = figure.get_size_inches()
    bar = figure.add_axes((1 - 1.95 / width, 1 - 0.75 / height, 1.6 / width, 0.12 / height))
    figure.colorbar(_BY_SIGMA, bar, orientation="horizontal", extend="max").set_label("uncertainty (m)", fontsize=8)
    bar.tick_params(labelsize=8)
    annotate(figure, f"Site: {site.traffic['metres'].sum():,.0f} m walked, {scans:,} scans", legend, inches_down=1.2)
    return figure


def _shade_unknown(axes: Axes, walked: pl.DataFrame) -> None:
    extent = (*axes.get_xlim(), *axes.get_ylim())
    pixels = np.stack(np.meshgrid(np.linspace(*extent[:2], 500), np.linspace(*extent[2:], 500)), -1)
    far = np.isinf(KDTree(xy(walked)).query(pixels, distance_upper_bound=_KNOWN_RADIUS)[0])
    axes.imshow(far[..., None] * np.array(_UNKNOWN_COLOUR), extent=extent, origin="lower", aspect="auto", zorder=0.5)
