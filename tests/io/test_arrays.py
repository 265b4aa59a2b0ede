"""Tables of positions and of steering vectors."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from obspy.geodetics import gps2dist_azimuth

import mtjax as mt
from mtjax._cli import choices
from mtjax._cli.parser import make_parser
from mtjax.io._arrays.vectors import read_vectors

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:The column 'z'", "ignore:The columns .'(DA|angle_10)'"
)
INPUTS = Path(__file__).parent / "recordings/inputs/arrays"
PLACES = np.array([[0, 0], [-75.5, 40.2], [60.1, 88.7], [12.5, -70.3]])
CHANNELS = [f"XX.S{k}..BHZ" for k in range(4)]


def centred(places):
    return places - places.mean(0)


@pytest.fixture
def written(tmp_path):
    def write(*lines):
        (tmp_path / "table.csv").write_text("\n".join(lines) + "\n", "utf-8")
        return tmp_path / "table.csv"

    return write


@pytest.mark.parametrize("name", ["east_north", "north_east", "lat_lon", "sensor_xy"])
def test_the_same_array_in_four_layouts(name):
    np.testing.assert_allclose(
        mt.io.read_positions(INPUTS / f"{name}.csv"), centred(PLACES), 0, 0.1
    )


@pytest.mark.parametrize(("name", "rows"), [("ula8.csv", 0), ("ula8_xyz.csv", 1)])
def test_an_evenly_spaced_column_is_no_clock(name, rows):
    expected = np.loadtxt(INPUTS / name, delimiter=",", skiprows=rows)
    np.testing.assert_allclose(mt.io.read_positions(INPUTS / name), centred(expected), 0, 1e-12)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Northing (m);Easting (m)", lambda k, e, n: f"{n + 5e6};{e + 4e5}".replace(".", ",")),
        ("Y_km,X_km,site", lambda k, e, n: f"{n / 1e3},{e / 1e3},the hill"),
        ("posX [ft]\tposY [ft]", lambda k, e, n: f"{e / 0.3048}\t{n / 0.3048}"),
        ("x_north,y_east", lambda k, e, n: f"{n},{e}"),
        ("# N E", lambda k, e, n: f"{n} {e}"),
        ("My array\nmade,2024\n\nN,E\ncm,cm", lambda k, e, n: f"{100 * n},{100 * e}"),
        ("#,x,y", lambda k, e, n: f"{k + 1},{e},{n}"),
        ("xpos,yPos,z", lambda k, e, n: f"{e},{n},"),
        ("POINT_X,distance north (mm)", lambda k, e, n: f"{1000 * e},{1000 * n}"),
        ("x,y,unit", lambda k, e, n: f"{100 * e},{100 * n},cm"),
        (",name,x,y", lambda k, e, n: f"{3 - k},S{k},{e},{n}"),
        ("# array geometry", lambda k, e, n: f"{e} {n}"),
        ("# north east", lambda k, e, n: f"S{k} {n} {e}"),
        ("# north (m) east (m)", lambda k, e, n: f"{n} {e}"),
        ("# north east", lambda k, e, n: f"{n},{e}"),
        ("# N-S,E-W", lambda k, e, n: f"{n} {e}"),
        ("# sta y [mm] x [mm]", lambda k, e, n: f"S{k} {1000 * n} {1000 * e}"),
        ("# x and y of the 4 sensors, in metres", lambda k, e, n: f"{e} {n} "),
        ("Ym,Xm", lambda k, e, n: f"{n},{e}"),
        ("NS,EW", lambda k, e, n: f"{n},{e}"),
        ("y,x\nm,km", lambda k, e, n: f"{n},{e / 1000}"),
        ("V1,V2", lambda k, e, n: f"{e},{n}"),
        ("", lambda k, e, n: f"{e},{n},S{k}"),
        ("n,x,y", lambda k, e, n: f"{k + 1},{e},{n}"),
        (",0,1", lambda k, e, n: f"{k},{e},{n}"),
        ("0,1", lambda k, e, n: f"{e},{n}"),
        ("", lambda k, e, n: f"S{k} {e} {n}"),
    ],
)
def test_headers_in_their_usual_spellings(written, header, row):
    path = written(header, *(row(k, *place) for k, place in enumerate(PLACES)))
    np.testing.assert_allclose(mt.io.read_positions(path), centred(PLACES), 0, 1e-6)


@pytest.mark.parametrize(("lat", "lon"), [(62.5, -114.6), (-33.0, 179.99), (0.0, 0.0)])
def test_degrees_become_the_metres_of_the_geodesics(written, rng, lat, lon):
    degrees = np.array([lat, lon]) + 0.05 * rng.normal(size=(6, 2))
    degrees[:, 1] = (degrees[:, 1] + 180) % 360 - 180
    found = mt.io.read_positions(written("Longitude,Latitude", *(f"{b},{a}" for a, b in degrees)))
    for k in range(1, 6):
        metres, bearing, _ = gps2dist_azimuth(*degrees[0], *degrees[k])
        east, north = found[k] - found[0]
        assert np.hypot(east, north) == pytest.approx(metres, 1e-5)
        assert np.degrees(np.arctan2(east, north)) % 360 == pytest.approx(bearing, abs=0.1)


def test_minutes_seconds_and_hemispheres(written):
    expected = mt.io.read_positions(written("lat,lon", "-33.51,-70.5", "-33.5,-70.25"))
    found = mt.io.read_positions(written("lat,lon", "33°30'36″S,70.5W", "-33:30:00,70°15'W"))
    np.testing.assert_allclose(found, expected, 0, 1e-6)
    found = mt.io.read_positions(written("stla,stlo", "33.51 S,70.5 W", "33.5 S,70.25 W"))
    np.testing.assert_allclose(found, expected, 0, 1e-6)


def test_names_and_numbers_put_the_rows_in_order(written):
    order = [2, 0, 3, 1]
    rows = [f"XX|S{k}|{PLACES[k, 1]}|{PLACES[k, 0]}|7|2|Far, Away" for k in order]
    header = "#Network|Station|North|East|Elevation|Depth|SiteName"
    found = mt.io.read_positions(written(header, *rows, "XX|S9|1|1|1|1|a"), channel_names=CHANNELS)
    np.testing.assert_allclose(found, centred(np.c_[PLACES, [5] * 4]))
    rows = [f"{k + 1},{PLACES[k, 0]},{PLACES[k, 1]}" for k in order]
    with pytest.warns(UserWarning, match="order of their sensor numbers"):
        found = mt.io.read_positions(written("mic,x,y", *rows, "Measured by tape"))
    np.testing.assert_allclose(found, centred(PLACES))
    with pytest.warns(UserWarning, match="taken to number them|order of their"):
        np.testing.assert_allclose(mt.io.read_positions(written(*rows)), centred(PLACES))
    with pytest.warns(UserWarning, match="'m0' for 'XX.S0..BHZ'"):
        mt.io.read_positions(
            written("name,x,y", *(f"m{k},{k},0" for k in range(4))), channel_names=CHANNELS
        )


@pytest.mark.parametrize("remark", ["first north and then east", "the positions in km"])
def test_a_comment_that_is_no_header_and_says_otherwise_warns(written, remark):
    with pytest.warns(UserWarning, match="taken for metres east, north and up"):
        mt.io.read_positions(written(f"# {remark}", *(f"{e},{n}" for e, n in PLACES)))


def test_serial_numbers_warn_or_are_matched(written):
    path = written(*(f"{101 + k},{e},{n}" for k, (e, n) in enumerate(PLACES)))
    with pytest.warns(UserWarning, match="If it numbers them, add a header"):
        mt.io.read_positions(path)
    path = written("id,x,y", *(f"0{k},{e},{n}" for k, (e, n) in enumerate(PLACES)))
    found = mt.io.read_positions(path, channel_names=list("3102"))
    np.testing.assert_allclose(found, centred(PLACES)[[3, 1, 0, 2]])


def test_other_formats(tmp_path):
    degrees = np.loadtxt(INPUTS / "lat_lon.csv", delimiter=",", skiprows=1)
    np.savez(tmp_path / "a.npz", latlon=degrees, xy=PLACES)
    pd.DataFrame(PLACES[:, ::-1], columns=["north", "east"]).to_excel(tmp_path / "a.xlsx")
    for name, variable in (("a.npz", "latlon"), ("a.npz", "xy"), ("a.xlsx", None)):
        found = mt.io.read_positions(tmp_path / name, variable=variable)
        np.testing.assert_allclose(found, centred(PLACES), 0, 0.1)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("x,y 0,0 1, 2,5 3,1", "row 3, column 2: the cell is empty"),
        ("x,y 0,0 1,2 2,5 3,", "row 5, column 2: the cell is empty"),
        ("x,y 0,0 1,2 , 3,1", "row 4 is empty"),
        ("0,O 1,2 2,5 3,1", "row 1, column 2: 'O'"),
        ("x,y 0,0 1,2 2,5 NaN,NaN", "row 5, column 1: 'NaN'"),
        ("x,y NaN,NaN 1,2 2,5 3,1", "row 2, column 1: 'NaN'"),
        ("x,y 0,0 1,2,3 2,5 3,1", "row 3 has 3 cells"),
        ("a,b 0,0 1,2", "'a' is not understood.*lat and lon"),
        ("x,tilt 0,1 1,1", "'tilt' is not understood"),
        ("x,y_furlongs 0,0 1,2", "'y_furlongs' is not understood"),
        ("id,name,x,y 1,S1,0,0 2,S0,1,2 3,S2,0,3 4,T,1,1", "no entry.*XX.S3"),
        ("lat,z 0,0 1,2", "lacks a coordinate"),
        ("lat,lon -100,40 -100,41", "no degrees"),
        ("name,x,y S1,0,0 S0,1,2 S2,0,3 T,1,1", "no entry.*XX.S3"),
    ],
)
def test_a_fault_is_named(written, lines, message):
    with pytest.raises(ValueError, match=message):
        mt.io.read_positions(written(*lines.split()), channel_names=CHANNELS)


@pytest.mark.parametrize(
    ("lines", "in_rows", "expected"),
    [
        ("s_reim.csv", False, [[1, 1j, -1, -1j]]),
        ("s_named.csv", False, [[0, 0.2, 1]]),
        ("Imag,Name,Real 1,Pz,0 0,Fz,2 0,Cz,3", False, [[2, 3, 1j]]),
        ("magnitude,phase_deg 1,0 2,90 1,180", False, [[1, 2j, -1]]),
        ("mag,angle_deg 1,0 2,90 1,180", False, [[1, 2j, -1]]),
        ("re1,re2,im1,im2 1,0,0,1 2,0,0,2 3,0,0,3", False, [[1, 2, 3], [1j, 2j, 3j]]),
        ("re,im,state 1,0,ok 0,1,ok 3,0,ok", False, [[1, 1j, 3]]),
        ("n,re,im 0,1,0 1,0,1 2,3,0", False, [[1, 1j, 3]]),
        ("time,signal 0.0,1 0.1,2 0.2,3", False, [[1, 2, 3]]),
        ("Pz,Fz,Cz 1,0,0.2", False, [[0, 0.2, 1]]),
        ("0.1 0.2 0.3", False, [[0.1, 0.2, 0.3]]),
        ("1+2j,3,4", False, [[1 + 2j, 3, 4]]),
        ("angle,Pz,Fz,Cz 0,1,2,3 10,4,5,6", True, [[2, 3, 1], [5, 6, 4]]),
        ("channel,left,right Pz,1,4 Fz,2,5 Cz,3,6", True, [[2, 3, 1], [5, 6, 4]]),
        ("0,1,1 1,1,2 2,1,3", True, [[0, 1, 1], [1, 1, 2], [2, 1, 3]]),
    ],
)
def test_steering_vectors(written, lines, in_rows, expected):
    path = INPUTS / lines if lines.endswith("csv") else written(*lines.split())
    found = read_vectors(path, None, ["Fz", "Cz", "Pz"], 3, in_rows=in_rows)
    np.testing.assert_allclose(found, expected, 0, 1e-12)


@pytest.mark.parametrize(
    "lines",
    ["mag,phase 1,0 1,90", "im 1 2", "re,im 1,0 2, 3,1", "re,im 1, 2,", "name,w a,one b,2 c,3"],
)
def test_a_faulty_vector_is_refused(written, lines):
    with pytest.raises(ValueError, match=r"not understood|is empty|row 2, column 2"):
        read_vectors(written(*lines.split()), None, None, 3, in_rows=False)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("re,1,0,-1 im,0,1,0", "parts in rows"),
        ("gain_db 0 -6 0", "is in dB"),
        ("a,b 1,x 2,y 3,1", "row 2, column 2"),
        ("channel,w ,1 ,2 ,3", "'channel' is empty"),
    ],
)
def test_what_would_be_another_vector_is_refused(written, lines, message):
    with pytest.raises(ValueError, match=message):
        read_vectors(written(*lines.split()), None, ["Fz", "Cz", "Pz"], 3, in_rows=False)


@pytest.mark.parametrize(
    "header", ["# sensor weights", "# not in dB", "DA,DB", "angle_10,angle_20"]
)
def test_words_that_only_resemble_a_part_or_a_name_change_nothing(written, header):
    found = read_vectors(written(header, "3,0.5", "2,0.9", "4,0.1"), None, None, 3, in_rows=False)
    np.testing.assert_array_equal(found, [[3, 2, 4], [0.5, 0.9, 0.1]])


def model(path, channels=4, speed=340, more=""):
    line = f"detect x --positions {path} --band 1 5 --speed {speed} --sample-rate 2000 {more}"
    return choices.noise_only_model(
        make_parser().parse_args(line.split()), choices.Layout(channels, None, None)
    )


@pytest.mark.parametrize("more", ["", "--bearing 10"])
def test_an_array_that_is_too_small_warns(more):
    with pytest.warns(UserWarning, match="crosses the array in 0.0.*kilometres"):
        model(INPUTS / "km.csv", more=f"{more} --sample-rate 20")


def test_a_speed_in_the_unit_of_the_positions_keeps_working(written):
    path = written("east_km,north_km", (INPUTS / "km.csv").read_text())
    expected = model(INPUTS / "east_north.csv").delays
    np.testing.assert_allclose(model(path).delays, expected, 0, 1e-6)
    with pytest.warns(UserWarning, match="taken as 340 m/s"):
        np.testing.assert_allclose(model(path, speed=0.34).delays, expected, 0, 1e-6)


@pytest.mark.parametrize("speed", [340, 340 / 0.3048])
def test_the_speed_of_sound_beside_feet(written, speed):
    path = written("x_ft,y_ft", *(f"{e},{n}" for e, n in PLACES / 0.3048))
    with pytest.warns(UserWarning, match="taken as 340 m/s"):
        found = model(path, speed=speed).delays
    np.testing.assert_allclose(found, model(INPUTS / "east_north.csv").delays, 0, 1e-6)


def test_a_line_that_is_not_quite_straight_warns(written):
    with pytest.warns(UserWarning, match="nearly on a line.* may also be 180° − b"):
        found = model(written("0,0", "50,0.3", "100,-0.3", "150,0"))
    assert len(found.coordinates) == 120


def test_a_line_is_scanned_on_one_side():
    with pytest.warns(UserWarning, match="mirror image. Only 90° to 270°"):
        assert model(INPUTS / "ula8.csv", 8).coordinates.tolist() == list(range(90, 271, 3))
    delays = mt.sim.plane_wave_delays(
        [[0, 0], [9, 9], [20, 20]], np.radians(range(0, 360, 5)), speed=340
    )
    with pytest.warns(UserWarning, match="mirror image"):
        mt.Wideband(delays, sample_rate=100, band=(1, 5))
