"""Reads the users' own files for the examples: OBJ and PLY scans, CSV tables, TNTP networks."""

import codecs
import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import trimesh


def decode(data):
    """Text by its byte-order mark. Without one, only comments and names can be other than ASCII."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if 0 in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    return data.decode("utf-8", "replace").replace("\ufeff", "")


def read_obj(path):
    """The distinct vertices of a Wavefront OBJ file."""
    vertices, statement = [], ""
    lines = re.split(r"\r\n|\r|\n", decode(Path(path).read_bytes()).rstrip("\x1a\0"))
    for number, line in enumerate([*lines, ""], 1):
        statement += line.partition("#")[0].rstrip()
        # A path to a material may end in a backslash too, which continues nothing.
        is_vertex = re.match(r"\s*v(?!\w)", statement, re.IGNORECASE)
        if is_vertex and statement.endswith("\\"):
            statement = statement[:-1] + " "
            continue
        if is_vertex:
            keyword, *words = statement.split()
            try:
                vertex = [float(word) for word in words[:3]]  # a weight or a colour may follow
            except ValueError:
                vertex = []
            if len(keyword) > 1 or len(vertex) < 3 or not np.isfinite(vertex).all():
                raise ValueError(
                    f"{path}, line {number}: cannot read {statement.strip()[:80]!r}. A vertex is "
                    "'v x y z', with spaces between finite numbers that have decimal points."
                )
            vertices.append(vertex)
        statement = ""
    vertices = np.unique(np.reshape(vertices, (-1, 3)), axis=0)
    if len(vertices) < 12:
        raise ValueError(
            f"{path} has {len(vertices)} distinct vertices, and at least 12 are needed. "
            "Pass a Wavefront OBJ file, with lines 'v x y z'."
        )
    return vertices


def read_points(path):
    """The vertices of an OBJ or PLY file. Scanners write NaN where they saw nothing."""
    if Path(path).suffix.lower() != ".ply":
        return read_obj(path)
    data = Path(path).read_bytes()
    if b"format binary" not in data[:200]:
        lines = (" ".join(line.split()) for line in decode(data).rstrip("\x1a\0").splitlines())
        data = "\n".join([*filter(None, lines), ""]).encode()
    try:
        points = np.asarray(trimesh.load(io.BytesIO(data), "ply", process=False).vertices, float)
    except Exception as error:  # trimesh has no error type of its own
        raise ValueError(
            f"cannot read points from {path} ({error}). Check that it is a complete PLY file, with "
            "decimal points."
        ) from None
    listed = re.search(rb"element vertex (\d+)", data)
    if listed is None or len(points) != int(listed[1]) or np.isfinite(points).all(1).sum() < 12:
        raise ValueError(f"{path} has {len(points)} vertices: too few, or not as its header says.")
    return points[np.isfinite(points).all(1)]


def read_cells(path, time="time", decimal="."):
    """A table whose header is the first line that names the column `time`."""
    lines, time = (
        re.split(r"\r\n|\r|\n", decode(Path(path).read_bytes()).rstrip("\x1a\0")),
        time.strip().lower(),
    )
    headers = [
        (k, mark)
        for k, line in enumerate(lines[:50])
        for mark in ",;\t|"
        if len(names := next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])) > 1
        and time in [name.strip().lower() for name in names]
    ]
    if not headers:
        raise ValueError(f"no header has a column {time!r}. Name the right one with --time.")
    (start, mark), options = (
        headers[0],
        {"dtype": str, "skipinitialspace": True, "index_col": False},
    )
    table = pd.read_csv(
        io.StringIO("\n".join(lines[start:])), sep=mark, skip_blank_lines=False, **options
    )
    table = table.rename(columns=lambda name: name.strip().lower()).apply(lambda x: x.str.strip())
    table = table.replace("", None).dropna(how="all").dropna(how="all", axis=1)
    table = table.loc[:, ~table.columns.str.startswith("unnamed:")].rename(columns={time: "time"})
    for name in table.columns.drop("type", errors="ignore"):
        column = table[name].str.replace("\N{MINUS SIGN}", "-")
        # Beside decimal commas, a point would be a mark of thousands or a mistake.
        column = (
            column if decimal == "." else column.str.replace(".", "?").str.replace(decimal, ".")
        )
        numbers = pd.to_numeric(column, errors="coerce").astype(float)
        if name not in ("time", "growth") and not column.str.fullmatch(r"[-+.,\d]+").any():
            table = table.drop(columns=name)  # names and notes
        elif len(bad := table.index[~np.isfinite(numbers)]):
            raise ValueError(
                f"line {start + 2 + bad[0]} has {table[name][bad[0]]!r} in the column {name!r}. "
                "Every cell needs a number there. For decimal commas, pass --decimal ,"
            )
        else:
            table[name] = numbers
    if "type" in table and table["type"].str.contains("\ufffd").any():
        raise ValueError("a type has letters that are not UTF-8. Save the file as 'CSV UTF-8'.")
    if (
        "time" not in table
        or table["time"].nunique() < 2
        or set(table) <= {"time", "growth", "type"}
    ):
        raise ValueError("it needs cells at two times or more, with at least one feature.")
    numbers = table.drop(columns="type", errors="ignore")
    if len(table) > 2 and np.allclose(numbers.iloc[-1], numbers.iloc[:-1].sum(), rtol=1e-3):
        raise ValueError("its last row holds the totals of the others. Remove that row.")
    return table


def _lines(path):
    """The numbered lines of a TNTP file without comments, and its metadata."""
    text = decode(Path(path).read_bytes()).rstrip("\x1a\0")
    if "<END OF METADATA>" not in text.upper():
        raise ValueError(f"{path} has no line <END OF METADATA>. Pass a TNTP file.")
    metadata = dict(re.findall(r"<([A-Z ]+)>[ \t]*([\d.]+)", text.upper()))
    lines = enumerate((line.split("~")[0].strip() for line in text.splitlines()), 1)
    return [(k, line) for k, line in lines if line and not line.startswith("<")], metadata


def _numbers(path, k, words, count):
    try:
        numbers = [float(word) for word in words[:count]]
    except ValueError:
        numbers = []
    if len(numbers) < count or not all(0 <= x < np.inf for x in numbers):
        raise ValueError(
            f"line {k} of {path} needs {count} numbers with decimal points: {' '.join(words)!r}."
        )
    return numbers


def read_tntp(network, trips):
    """The links with their capacities and minutes, and the table of trips."""
    lines, metadata = _lines(network)
    rows = [_numbers(network, k, line.replace(";", " ").split(), 5) for k, line in lines]
    roads = pd.DataFrame(rows, columns=["from", "to", "capacity", "length", "minutes"])
    if len(roads) != float(metadata.get("NUMBER OF LINKS", len(roads))) or roads.empty:
        raise ValueError(f"{network} lists {len(roads)} links, which is not what its header says.")
    roads = roads.astype({"from": int, "to": int})
    # No route passes through a zone below this number, so what arrives there gets a junction apart.
    first = float(metadata.get("FIRST THRU NODE", 1))
    roads["to"] = roads["to"].where(roads["to"] >= first, -roads["to"])

    (lines, metadata), demand, origin = _lines(trips), {}, None
    for k, line in lines:
        if line.lower().startswith("origin"):
            origin = int(_numbers(trips, k, line[6:].split(), 1)[0])
            continue
        for entry in filter(str.strip, line.split(";")):
            zone, amount = _numbers(trips, k, entry.split(":", 1) if origin else [entry], 2)
            pair = origin, int(zone if zone >= first else -zone)
            demand[pair] = demand.get(pair, 0) + amount
    total = sum(demand.values())
    if not total or not np.isclose(total, float(metadata.get("TOTAL OD FLOW", total)), rtol=1e-2):
        raise ValueError(
            f"the trips of {trips} add up to {total:g}, which is not what its header says."
        )
    return roads, {(a, b): x for (a, b), x in demand.items() if x and a != abs(b)}
