"""Curves, as pictures for a report."""

import io

from hybrid_recon.app.report.words import number
from hybrid_recon.core.figures import Plot


def plot_png(plot: Plot) -> bytes:
    from matplotlib.figure import Figure  # Slow to import, and most reports have no curves.

    figure, buffer = Figure((4.4, 3.2), layout="constrained"), io.BytesIO()
    axes = figure.subplots()
    for name, values in plot.curves.items():
        axes.plot(plot.x, values, label=name, linewidth=1.2)
    axes.set(xlabel=plot.x_label, ylabel=plot.y_label)
    axes.yaxis.set_major_formatter(lambda value, _: number(value, 6))
    axes.legend(frameon=False)
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()
