"""Users' names are shown as they are and fit their panels, and ticks are plain numbers."""

import matplotlib.pyplot as plt

from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.results.plots import figures

LONG = "net_sales_$ / cost_$ of all the shops in the " + "north" * 8


def shown(text):
    """What a text shows, without its spaces. It must hold no formula."""
    assert "$" not in text.get_text().replace(r"\$", "")
    return "".join(text.get_text().replace(r"\$", "$").split())


def test_names_stay_text_and_inside_their_panels():
    figure, (top, bottom) = figures.stacked_panels([2.2, 1], (9, 4.7))
    names = ["_hidden", "$5 to $10", LONG, *map(str, range(20))]
    lines = {x: figures.draw_curve(top, [0, 1], [0, 1], [0, 1], 0.9, is_named=True) for x in names}
    for axes in (top, bottom):
        figures.label_y_axis(axes, LONG)
    figures.label_time_axis(bottom, Clock(0.0), LONG)
    figures.draw_legend(top, lines)
    figure.draw_without_rendering()
    texts = [*top.get_legend().texts, top.yaxis.label, bottom.yaxis.label, bottom.xaxis.label]
    assert list(map(shown, texts)) == ["".join(x.split()) for x in [*names, *[LONG] * 3]]
    assert top.get_legend().get_window_extent().width < top.bbox.width
    for axes in (top, bottom):
        assert axes.yaxis.label.get_window_extent().height < axes.bbox.height
    plt.close(figure)


def test_a_logarithmic_axis_has_plain_numbers():
    figure, axes = plt.subplots()
    axes.set_ylim(1.5, 9)
    figures.use_log_scale(axes, 6)
    figure.draw_without_rendering()
    ticks = axes.get_yticklabels(which="both")
    inside = [x.get_text() for x in ticks if 1.5 <= x.get_position()[1] <= 9 and x.get_text()]
    assert inside == ["2", "5"]
    plt.close(figure)
