"""The examples read files as people save them, or say what is wrong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from examples import road_demand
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
        (CELLS.replace("-1.25", "-1,25"), "line 3 has 5 fields"),
        ("day,x\n0,1\n0,2\n1,3\n1,4\n2,10\n", "totals"),
        (CELLS.replace("blood", '"blood') + "c4,1.5,2,blood\n", "never closed"),
        (CELLS + "Total,1.5,2.75,\n", "totals"),
    ],
)
def test_a_faulty_table_is_named(saved, text, message):
    with pytest.raises(ValueError, match=message):
        read_cells(saved(text), "day")


EARLY = {"time": [0, 1], "x": [0.1, -25]}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("day,x\n0.0e+00,1.0e-01\n1.0e+00,-2.5e+01\n", EARLY),
        ("# day x\n0.0e+00 1.0e-01\n1.0e+00 -2.5e+01\n", EARLY),
        ('"day"\t"x"\n"1"\t0\t0.1\n"2"\t1\t-25\n', EARLY),
        ("day,x\n0,0.1,\n1,-25,\n", EARLY),
        ("cell_id,day,x\n101,0,0.1\n102,1,-25\n", EARLY),
        ("time,day,x\n0.5,0,0.1\n24.5,1,-25\n", EARLY),
        ("day,x,cell_type\n0,0.1,NA\n1,-25,None\n", EARLY | {"type": ["NA", "None"]}),
        ("day,Dl,dl\n0,1,2\n1,3,4\n", {"time": [0, 1], "Dl": [1, 3], "dl": [2, 4]}),
        ("day,x,x\n0,1,2\n1,3,4\n", {"time": [0, 1], "x": [1, 3], "x (column 3)": [2, 4]}),
        ("day,x\n0,1\n1,2\n1,3\n", {"time": [0, 1, 1], "x": [1, 2, 3]}),
    ],
)
def test_tables_as_other_programs_write_them(saved, text, expected):
    assert read_cells(saved(text), "day").to_dict("list") == expected


def test_columns_can_be_chosen_and_those_left_out_are_listed(saved):
    path = saved("id,time,x,batch,cluster,note\n1,0,0.1,1,7,a\n2,1,-25,2,8,b\n")
    table = read_cells(path, kind="cluster", ignore=["batch"])
    assert table.to_dict("list") == EARLY | {"type": ["7", "8"]}
    assert table.attrs["ignored"] == ["id", "batch", "note"]


def test_a_network_with_a_zone_zero_a_closed_link_and_an_exponent(saved):
    network = "<NUMBER OF LINKS> 2\n<END OF METADATA>\n0 1 90 1 4 ;\n1 0 80 1 inf ;\n"
    trips = "<TOTAL OD FLOW> 7.12506e+007\n<END OF METADATA>\nOrigin 0\n1 : 71250600;\n"
    roads, demand = read_tntp(saved(network, "net"), saved(trips))
    assert roads[["from", "to", "minutes"]].values.tolist() == [[0, 1, 4]]
    assert demand == {(0, 1): 71250600}


@pytest.mark.long
def test_the_road_example_sends_what_fits_and_says_so_of_more(saved, tmp_path, capsys):
    # In a step, the first link takes 90.5 / 30. The longest trip takes 3 steps, so 2 are left.
    files = [str(saved(NETWORK, "net")), str(saved(TRIPS)), "--output", str(tmp_path / "out.png")]
    road_demand.main([*files, "--horizon", "4"])
    assert "Sending 0.18 of the table" in capsys.readouterr().out
    assert (tmp_path / "out.png").exists()
    for more, advice in (("--share=1", "--share 0.18 surely fits"), ("--step=1", "takes 5 steps")):
        with pytest.raises(SystemExit):
            road_demand.main([*files, "--horizon", "4", more])
        assert advice in capsys.readouterr().err


def test_a_network_whose_first_zone_is_no_thoroughfare(saved):
    roads, demand = read_tntp(saved(NETWORK, "net", "utf-16"), saved(TRIPS))
    assert roads[["from", "to", "capacity", "minutes"]].values.tolist() == [
        [1, 2, 90.5, 4],
        [2, "zone 1", 80, 5],
    ]
    assert demand == {(1, 2): 30, (2, "zone 1"): 10}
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
