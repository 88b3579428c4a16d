"""Checks of a result and of its file."""

import json
import subprocess

import numpy as np
from astropy.table import Table

JY_PER_MJY_SR_ARCSEC2 = 1e6 * np.radians(1 / 3600) ** 2


def assert_same(loaded, saved):
    for name, value in vars(saved).items():
        other = getattr(loaded, name)
        if isinstance(value, np.ndarray):
            np.testing.assert_array_equal(other, value, strict=True)
        elif name == "wcs":
            corners = [[0, 0], [50, 70]]
            np.testing.assert_array_equal(
                other.all_pix2world(corners, 0), value.all_pix2world(corners, 0)
            )
        elif name == "chains" or isinstance(value, Table):
            assert list(other.keys()) == list(value.keys())
            for key in list(value.keys()):
                np.testing.assert_array_equal(np.asarray(other[key]), np.asarray(value[key]))
        else:  # as text, so that NaN equals NaN and 1 differs from 1.0 and True
            assert json.dumps(other) == json.dumps(value)


def assert_verifies(path):
    checked = subprocess.run(["fitsverify", path], capture_output=True, text=True, check=False)
    assert "0 warning(s) and 0 error(s)" in checked.stdout, checked.stdout + checked.stderr
