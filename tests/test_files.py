"""The examples read files as people save them, or say what is wrong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from examples._files import read_cells, read_points, read_tntp

CELLS = "cell,Day,gene a,type\nc1,0,0.5,stem\nc2,0,-1.25,stem\nc3,1.5,3.5,blood\n"
NETWORK = "<NUMBER OF LINKS> 2\n<FIRST THRU NODE> 2\n<END OF METADATA>\n"
NETWORK += "~ a b ;\n1 2 90.5 1 4 ;\n2 1 80 1 5;\n"
TRIPS = "<TOTAL OD FLOW> 40\n<END OF METADATA>\nOrigin 1\n 1 : 0; 2 : 30.0;\nOrigin\t2\n 1 : 10;\n"
POINTS = np.arange(36.0).reshape(12, 3)
PLY = "ply\nformat {} 1.0\nelement vertex 12\n" + "".join(f"property float {x}\n" for x in "xyz")


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file", encoding="utf-8"):
        (tmp_path / name).write_bytes(
            content.encode(encoding) if isinstance(content, str) else content
        )
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    ("text", "encoding", "decimal"),
    [
        (CELLS, "utf-8-sig", "."),
        ("Exported cells\r\n" + CELLS.replace(",", "\t").replace("\n", "\r\n\r\n"), "utf-16", "."),
        (CELLS.replace(",", ";").replace(".", ","), "utf-8", ","),
    ],
)
def test_a_table_of_cells(saved, text, encoding, decimal):
    table = read_cells(saved(text, encoding=encoding), "day", decimal)
    expected = {"time": [0, 0, 1.5], "gene a": [0.5, -1.25, 3.5], "type": ["stem", "stem", "blood"]}
    assert table.to_dict("list") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CELLS.replace("Day", "stage"), "--time"),
        (CELLS.replace("-1.25", "n/a"), "line 3 .* 'gene a'"),
        (CELLS + "Total,1.5,2.75,\n", "totals"),
    ],
)
def test_a_faulty_table_is_named(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_cells(saved(text), "day")


def test_a_network_whose_first_zone_is_no_thoroughfare(saved):
    roads, demand = read_tntp(saved(NETWORK, "net", "utf-16"), saved(TRIPS))
    assert roads[["from", "to", "capacity", "minutes"]].values.tolist() == [
        [1, 2, 90.5, 4],
        [2, -1, 80, 5],
    ]
    assert demand == {(1, 2): 30, (2, -1): 10}
    with pytest.raises(ValueError, match="add up to 30"):
        read_tntp(saved(NETWORK, "net"), saved(TRIPS[: TRIPS.rindex("Origin")]))
    with pytest.raises(ValueError, match=r"line 5 .* decimal points"):
        read_tntp(saved(NETWORK.replace("90.5", "90,5"), "net"), saved(TRIPS))


def test_a_scan_as_text_and_in_binary(saved):
    text = PLY.format("ascii") + "end_header\n" + "".join(f"{x} {y} {z}\r\n" for x, y, z in POINTS)
    binary = (PLY.format("binary_big_endian") + "end_header\n").encode() + POINTS.astype(
        ">f4"
    ).tobytes()
    for content in (text, binary):
        assert_allclose(read_points(saved(content, "scan.PLY")), POINTS)
    with pytest.raises(ValueError, match=r"scan\.ply"):
        read_points(saved(binary[:-20], "scan.ply"))
