import astropy.units as u
import numpy as np
import pytest
from astropy.time import Time
from astropy.utils.masked import Masked

from spiremap.core.errors import InputError
from spiremap.data.timelines import Timelines


def arrays(*shape, ra_deg=150.0, dec_deg=20.0):
    """A signal, and positions scattered at random over six arcminutes."""
    rng = np.random.default_rng(0)
    ra, dec = rng.uniform(-0.05, 0.05, (2, *shape))
    return rng.normal(size=shape), (ra_deg + ra) % 360, dec_deg + dec


def build(*args, band="PMW", **kwargs):
    return Timelines.from_arrays(*args, band=band, **kwargs)


@pytest.mark.parametrize("convert", [np.asarray, np.ndarray.tolist, list])
@pytest.mark.parametrize(
    ("shape", "expected"), [((9,), [(1, 9)]), ((3, 9), [(3, 9)]), ((2, 3, 9), [(3, 9)] * 2)]
)
def test_shapes(shape, expected, convert):
    signal, ra, dec = arrays(*shape)
    timelines = build(convert(signal), convert(ra), convert(dec), band="pmw")
    assert timelines.band == "PMW" and timelines.dropped == {}
    assert [leg.good.shape for leg in timelines.legs] == expected
    np.testing.assert_array_equal(np.ravel([x.signal_jy_beam for x in timelines.legs]), signal.flat)
    np.testing.assert_allclose(np.diff(timelines.legs[-1].time_s), 1 / 18.6)


@pytest.mark.parametrize("shapes", [[(9,), (12,)], [(2, 9), (3, 12)], [(1, 9), (1, 9)]])
def test_lists_of_legs_with_their_own_times_and_names(shapes):
    signal, ra, dec = zip(*(arrays(*shape) for shape in shapes), strict=True)
    times = [np.arange(shape[-1]) * (i + 1.0) for i, shape in enumerate(shapes)]
    names = [tuple("zyx"[: len(np.atleast_2d(leg))]) for leg in signal]
    legs = build(signal, ra, dec, time=times, names=names).legs
    assert [leg.names for leg in legs] == names
    np.testing.assert_array_equal(legs[1].time_s, times[1])


@pytest.mark.parametrize("unit", [u.mJy, u.mJy / u.beam])
def test_quantities_are_converted(unit):
    signal, ra, dec = arrays(2, 9)
    given = list(1e3 * signal * unit), (ra * u.deg).to(u.hourangle), (dec * u.deg).to(u.rad)
    (leg,) = build(*given, sample_rate=0.01 * u.kHz).legs
    np.testing.assert_allclose([leg.signal_jy_beam, leg.ra_deg, leg.dec_deg], [signal, ra, dec])
    np.testing.assert_allclose(np.diff(leg.time_s), 0.1)


@pytest.mark.parametrize("start", [0 * u.min, Time("2011-01-01", scale="tai")])
def test_times_with_units(start):
    (leg,) = build(*arrays(9), time=start + np.arange(9) * u.min).legs
    np.testing.assert_allclose(np.diff(leg.time_s), 60)


@pytest.mark.parametrize("mask", [np.ma.array, lambda x, mask: Masked(x * u.Jy, mask=mask)])
def test_each_lost_sample_counts_once(mask):
    signal, ra, dec = arrays(3, 20)
    flags, hidden = np.zeros((2, 3, 20), bool)
    flags[0, :2] = hidden[0, 1:3] = True
    signal[0, 3], ra[0, 3:5], dec[0, 5] = np.inf, np.nan, 91
    signal[1] = 4.0
    timelines = build(mask(signal, mask=hidden), ra, dec, flags=flags, names="a b c".split())
    expected = {"flagged": 2, "no signal": 2, "no position": 2, "constant signal": 20}
    assert timelines.dropped == expected
    assert timelines.legs[0].names == ("a", "c")
    assert timelines.legs[0].good.sum() == 60 - 26


def test_the_callers_arrays_are_not_shared():
    signal, ra, dec = arrays(2, 9)
    (leg,) = build(signal, ra, dec).legs
    assert not np.shares_memory(leg.signal_jy_beam, signal)


@pytest.mark.parametrize("centre", [(150, 20), (0, 1), (10, 89.9)])
@pytest.mark.parametrize("where", [np.s_[0, 0, 0], np.s_[1, :, 40:50], np.s_[:, 2]])
def test_placeholder_positions_are_dropped(centre, where):
    signal, ra, dec = arrays(2, 4, 200, ra_deg=centre[0], dec_deg=centre[1])
    ra[where] = dec[where] = 0
    assert build(signal, ra, dec).dropped == {"stray pointing": ra[where].size}


def test_a_deep_centre_keeps_its_sparse_outskirts():
    signal, ra, dec = arrays(5000)
    dec[:50] = 20 + np.linspace(0, 2, 50)
    assert build(signal, ra, dec).dropped == {}


@pytest.mark.parametrize("where", [np.s_[1], np.s_[:, :, 100:], np.s_[:, 0]])
def test_a_second_field_is_refused_not_dropped(where):
    signal, ra, dec = arrays(2, 4, 200)
    dec[where] += 3
    with pytest.raises(InputError, match="far apart"):
        build(signal, ra, dec)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"band": "PXW"}, "unknown band"),
        ({"signal": []}, "signal: expected a non-empty"),
        ({"signal": 1.0}, "signal: expected a non-empty"),
        ({"signal": "leg.fits"}, "real numbers"),
        ({"signal": np.ones((2, 9), complex)}, "real numbers"),
        ({"signal": [[[1, 2], [3]]]}, "equal lengths"),
        ({"signal": np.ones((2, 9)) * u.K}, "cannot convert 'K'"),
        ({"signal": np.ones((2, 9))}, "constant signal: 18"),
        ({"ra": np.ones((9, 2))}, r"ra: leg 0 has shape \(9, 2\)"),
        ({"dec": np.ones((3, 2, 9))}, "dec: given for 3 legs"),
        ({"dec": np.linspace(-80, 80, 18).reshape(2, 9)}, "too wide"),
        ({"flags": np.ones((2, 9))}, "no usable PMW sample"),
        ({"time": np.zeros(9)}, "strictly increasing"),
        ({"time": np.arange(8)}, "8 times for 9 samples"),
        ({"time": np.arange(9), "sample_rate": 10}, "not both"),
        ({"sample_rate": 0}, "positive"),
        ({"names": ["a", "a"]}, "2 distinct names"),
        ({"names": "ab"}, "2 distinct names"),
    ],
)
def test_bad_arguments_are_named(change, message):
    given = dict(zip(("signal", "ra", "dec"), arrays(2, 9), strict=True))
    with pytest.raises(InputError, match=message):
        build(**given | change)


@pytest.mark.parametrize(
    ("scale", "options", "unit", "factor"),
    [
        (1, {}, "", 1),
        (u.K, {}, "K", 1),
        (u.mK, {"unit": "K"}, "K", 1e-3),
        (1, {"unit": "mJy/beam"}, "Jy/beam", 1e-3),
        (u.mJy, {}, "Jy/beam", 1e-3),
        (1, {"unit": "K_CMB", "band": "143GHz"}, "K_CMB", 1),
        (1, {"band": "psw"}, "Jy/beam", 1),
    ],
)
def test_a_beam_in_place_of_a_band(scale, options, unit, factor):
    signal, ra, dec = arrays(2, 9)
    made = Timelines.from_arrays(signal * scale, ra, dec, beam=2.7 * u.arcmin, **options)
    assert (made.beam, made.unit) == (pytest.approx(162), unit)
    assert made.band.upper() == options.get("band", "").upper()
    np.testing.assert_allclose(made.legs[0].signal_jy_beam, factor * signal)


def test_a_band_or_a_beam_is_needed(tmp_path):
    assert Timelines.from_arrays(*arrays(9), beam=tmp_path).beam == str(tmp_path)
    with pytest.raises(InputError, match="give a SPIRE band, or a beam"):
        Timelines.from_arrays(*arrays(9))
