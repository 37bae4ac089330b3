import pytest

from twin.core.errors import InputError
from twin.core.style import COLORS, create_figure, escape_label, save_figure


def test_a_figure_saves_to_the_same_bytes_with_any_title(tmp_path):
    for name in ("a.svg", "b.svg"):
        figure, axes = create_figure()
        assert axes.plot([0, 1])[0].get_color() == COLORS[0]
        axes.set_title(escape_label(r"$\notmath$.wav"))
        save_figure(figure, tmp_path / name)
    assert (tmp_path / "a.svg").read_bytes() == (tmp_path / "b.svg").read_bytes()


def test_an_unknown_image_format_is_rejected(tmp_path):
    with pytest.raises(InputError, match=r"End it in \.png"):
        save_figure(create_figure()[0], tmp_path / "plot.doc")
