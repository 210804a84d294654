"""Where a report's figures put their texts, for the tests of clipping and overlap."""

import pytest

from harness.report import draw, style


def draw_and_measure(results, reports, **options):
    """The page's path, and by name each figure's box and its texts with their boxes."""
    texts, save = {}, style.save

    def save_and_measure(figure, folder, name):
        save(figure, folder, name)
        texts[name] = figure.bbox.frozen(), [(text.get_text(), text.get_window_extent()) for text in figure.texts]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(style, "save", save_and_measure)
        return draw(results, reports, **options), texts
