"""The integrals that ship with the package. Run this file as a script to take them anew."""

import numpy as np
import pytest

from jaxbf._families import genexp, shapes

SHIPPED = [genexp.pair_panels(), *map(shapes.pair_panels, (1, 2, 3, 4))]


def test_every_file_is_one_of_these():
    assert set(SHIPPED[0].path.parent.iterdir()) == {panels.path for panels in SHIPPED}


@pytest.mark.extended
@pytest.mark.parametrize("panels", SHIPPED, ids=lambda panels: panels.name)
def test_they_are_what_the_code_gives(panels):
    (shipped, shipped_errors), (values, errors) = np.load(panels.path), panels.compute()
    assert (abs(shipped - values) <= shipped_errors + errors + 4 * np.spacing(abs(values))).all()


if __name__ == "__main__":
    for panels in SHIPPED:
        np.save(panels.path, panels.compute())
