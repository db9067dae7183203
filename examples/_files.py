"""Reads the users' own files for the examples: OBJ and PLY scans, CSV tables, TNTP networks."""

import codecs
import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import trimesh

NUMBER = r"[-+\N{MINUS SIGN}]?[.,]?\d[.,\d]*(?:[eE][-+\N{MINUS SIGN}]?\d+)?"
# Columns that number the cells, and those whose role another column has.
NO_FEATURE = r"|unnamed: \d+|(.* )?(id|index|barcode)|cell(id)?|time|growth|type"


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


def _plain(name):
    return re.sub(r"[\s_.-]+", " ", name).strip().lower()


def _fields(path, time):
    """The table as text, by line number. Its header is the first line that names `time`."""
    lines = re.split(r"\r\n|\r|\n", decode(Path(path).read_bytes()).rstrip("\x1a\0"))

    def split(lines, mark):
        lines = [line.strip(" ") + "\n" for line in lines]
        reader = csv.reader(lines, delimiter=mark, skipinitialspace=True)
        return [(reader.line_num, [x.strip() for x in row]) for row in reader]

    # A title has spaces too, so they come last. NumPy begins a header with "#".
    headers = [
        (k, mark, names)
        for marks in (",;\t|", " ")
        for k, line in enumerate(lines[:50])
        for mark in marks
        if len(names := split([line.removeprefix("# ")], mark)[0][1]) > 1
        and _plain(time) in map(_plain, names)
    ]
    if not headers:
        raise ValueError(f"no header has a column {time!r}. Name the right one with --time.")
    start, mark, names = headers[0]
    try:
        # An open quote would swallow the blank line at the end too.
        *found, (_, rest) = split([*lines[start + 1 :], ""], mark)
    except csv.Error:
        found, rest = [], True
    if rest:
        raise ValueError('a quote (") is never closed. Close it, or remove it.')
    rows = {start + 1 + k: x for k, x in found if any(x)}
    # R writes no name above the names of the rows, which are distinct.
    if (
        all(len(row) == len(names) + 1 for row in rows.values())
        and any(row[-1] for row in rows.values())
        and len({row[0] for row in rows.values()}) == len(rows)
    ):
        names = ["", *names]
    for k, row in rows.items():
        if any(row[len(names) :]):
            raise ValueError(
                f"line {k} has {len(row)} fields, and the header {len(names)}. Name every column, "
                f"and put quotes around values that contain {mark!r}."
            )
    padded = [(row + [""] * len(names))[: len(names)] for row in rows.values()]
    table = pd.DataFrame(padded, list(rows), names, dtype=object)
    return table.loc[:, (table != "").any().to_numpy()]


def _numeric(column, decimal):
    text = column.str.replace("\N{MINUS SIGN}", "-")
    # Beside decimal commas, a point would be a mark of thousands or a mistake.
    text = text if decimal == "." else text.str.replace(".", "?").str.replace(decimal, ".")
    numbers = pd.to_numeric(text, errors="coerce").astype(float)
    if len(bad := column.index[~np.isfinite(numbers)]):
        raise ValueError(
            f"line {bad[0]} has {column[bad[0]]!r} in the column {column.name!r}. Every cell needs "
            "a number there. For decimal commas, pass --decimal , and for a column that is no "
            "feature, --ignore."
        )
    return numbers


def read_cells(path, time="time", decimal=".", kind=None, ignore=()):
    """The columns `time`, the features, and perhaps `type` and `growth`.

    `kind` names the column of types. `attrs["ignored"]` lists the columns that were left out.
    """
    fields = _fields(path, time)
    names = list(fields.columns)

    def place(*wanted):
        exact = [k for k, name in enumerate(names) if name == wanted[0]]
        alike = [k for x in wanted for k, name in enumerate(names) if _plain(name) == _plain(x)]
        return next(iter(exact + alike), None)

    for name in filter(None, (time, kind, *ignore)):
        if place(name) is None:
            raise ValueError(f"it has no column {name!r} with values. Check the name.")
    roles = {
        place("growth"): "growth",
        place(kind) if kind else place("type", "cell type", "celltype"): "type",
        **dict.fromkeys(map(place, ignore)),
        place(time): "time",
    }
    columns, ignored, labels = {}, [], []
    for k, name in enumerate(names):
        column, role = fields.iloc[:, k], roles.get(k)
        is_text = not column.str.fullmatch(NUMBER).any()
        is_name = re.fullmatch(NO_FEATURE, _plain(name)) and (
            _plain(name) in ("", "time", "growth", "type")
            or not column.str.contains(r"[.,]\d").any()
        )
        if role == "type":
            columns[role] = column.where(column != "")
            labels.append(column)
        elif role or not (k in roles or is_text or is_name):
            key = role or (f"{name} (column {k + 1})" if name in columns else name)
            columns[key] = _numeric(column, decimal)
        else:
            ignored.append(name or f"column {k + 1}")
            labels.append(column)
    table = pd.DataFrame(columns)
    table.attrs["ignored"] = ignored
    if "type" in table and table["type"].str.contains("\ufffd", na=False).any():
        raise ValueError("a type has letters that are not UTF-8. Save the file as 'CSV UTF-8'.")
    if table["time"].nunique() < 2 or set(table) <= {"time", "growth", "type"}:
        raise ValueError("it needs cells at two times or more, with at least one feature.")
    numbers = table.drop(columns="type", errors="ignore")
    # Among a few cells, one can be the sum of the others by chance.
    is_marked = any(re.search(r"^$|total|\bsum", x.iloc[-1].lower()) and x.iloc[-2] for x in labels)
    if (is_marked or len(table) > 4) and np.allclose(
        numbers.iloc[-1], numbers.iloc[:-1].sum(), rtol=1e-3
    ):
        raise ValueError("its last row holds the totals of the others. Remove that row.")
    return table


def _lines(path):
    """The numbered lines of a TNTP file without comments, and its metadata."""
    text = decode(Path(path).read_bytes()).rstrip("\x1a\0")
    if "<END OF METADATA>" not in text.upper():
        raise ValueError(f"{path} has no line <END OF METADATA>. Pass a TNTP file.")
    metadata = dict(re.findall(r"<([A-Z ]+)>[ \t]*([\d.]+(?:E[-+]?\d+)?)", text.upper()))
    lines = enumerate((line.split("~")[0].strip() for line in text.splitlines()), 1)
    return [(k, line) for k, line in lines if line and not line.startswith("<")], metadata


def _numbers(path, k, words, count, finite=2):
    """`count` numbers, of which those after the first `finite` may be infinite."""
    try:
        numbers = [float(word) for word in words[:count]]
    except ValueError:
        numbers = []
    if len(numbers) < count or not all(x >= 0 for x in numbers) or np.inf in numbers[:finite]:
        raise ValueError(
            f"line {k} of {path} needs {count} numbers with decimal points: {' '.join(words)!r}."
        )
    return numbers


def read_tntp(network, trips):
    """The links with their capacities and minutes, and the table of trips.

    No route passes through a zone below the first thru node. So trips leave zone 3 from the
    junction 3, and end at a junction apart, "zone 3". The column `head` has the file's number.
    """
    lines, metadata = _lines(network)
    rows = [_numbers(network, k, line.replace(";", " ").split(), 5) for k, line in lines]
    roads = pd.DataFrame(rows, columns=["from", "to", "capacity", "length", "minutes"])
    if len(roads) != float(metadata.get("NUMBER OF LINKS", len(roads))) or roads.empty:
        raise ValueError(f"{network} lists {len(roads)} links, which is not what its header says.")
    # A link that takes for ever is closed.
    roads = roads[roads["minutes"] < np.inf].astype({"from": int, "to": int})
    first = float(metadata.get("FIRST THRU NODE", 1))

    def arrival(node):
        return f"zone {node}" if 1 < first and node < first else node

    roads = roads.assign(head=roads["to"], to=roads["to"].map(arrival))

    (lines, metadata), demand, origin = _lines(trips), {}, None
    for k, line in lines:
        if line.lower().startswith("origin"):
            origin = int(_numbers(trips, k, line[6:].split(), 1)[0])
            continue
        if origin is None:
            raise ValueError(f"line {k} of {trips} has no line such as 'Origin 1' before it.")
        for entry in filter(str.strip, line.split(";")):
            zone, amount = _numbers(trips, k, entry.split(":", 1), 2)
            demand[origin, int(zone)] = demand.get((origin, int(zone)), 0) + amount
    total = sum(demand.values())
    if not total or not np.isclose(total, float(metadata.get("TOTAL OD FLOW", total)), rtol=1e-2):
        raise ValueError(
            f"the trips of {trips} add up to {total:g}, which is not what its header says."
        )
    return roads, {(a, arrival(b)): x for (a, b), x in demand.items() if x and a != b}
