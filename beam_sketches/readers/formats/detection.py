"""Tells a file's format from its first bytes and its name, and opens it."""

import re
from collections.abc import Callable, Sequence

from beam_sketches.errors import SketchError
from beam_sketches.readers.formats.bed import BED_SUFFIX, BedTable, looks_like_bed
from beam_sketches.readers.formats.delimited import DelimitedTable
from beam_sketches.readers.formats.geojson import GeoJsonTable, looks_like_geojson
from beam_sketches.readers.formats.gff import GFF_SUFFIX, GffTable, looks_like_gff
from beam_sketches.readers.formats.json_lines import JsonLinesTable
from beam_sketches.readers.formats.logs import LogTable, looks_like_log
from beam_sketches.readers.formats.parquet import ParquetTable
from beam_sketches.readers.formats.table import Table
from beam_sketches.readers.options import ReadOptions
from beam_sketches.readers.sources.streams import Source, TextStream
from beam_sketches.sketches.core.envelope import MAGIC
from beam_sketches.storage.files import open_file

_PARQUET = re.compile(b"PAR1(?![ -~\t\r\n])")
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a workbook: unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    b"ARROW1": "an Arrow file: save it as Parquet",
    b"Obj\x01": "an Avro file: save it as Parquet",
    b"SQLite format 3\0": "an SQLite database or a GeoPackage: export the table as Parquet",
    b"\0\0\x27\x0a": "a shapefile: save it as GeoParquet or GeoJSON",
    MAGIC: "a sketch, not a table of events",
}
_TEXT_TABLES: dict[str, Callable[[Source, ReadOptions, TextStream, Sequence[str]], Table]] = {
    "csv": DelimitedTable,
    "tsv": DelimitedTable,
    "jsonl": JsonLinesTable,
    "geojson": GeoJsonTable,
    "bed": BedTable,
    "gff": GffTable,
    "log": LogTable,
}


def open_table(source: Source, options: ReadOptions, wanted: Sequence[str] = ()) -> Table | None:
    """Open a file whose header has the `wanted` columns. A file with no text gives None."""
    with open_file(source.path) as file:
        if not (start := file.read(16)):
            return None
    if options.format == "parquet" or (options.format is None and _PARQUET.match(start)):
        return ParquetTable(source, options)
    for magic, what in _FOREIGN.items():
        if start.startswith(magic):
            raise SketchError(f"{source.label}: this is {what}")
    stream = TextStream(source, options)
    if _PARQUET.match(stream.start):
        raise SketchError(f"{source.label}: this is Parquet, which is read only as it is, unpacked")
    if not stream.start.strip() and not any(part.strip() for part in stream.read()):
        return None
    format = options.format or _text_format(source, options, stream.start)
    return _TEXT_TABLES[format](source, options, stream, wanted)


def with_sparse_fields(
    sources: Sequence[Source], options: ReadOptions, wanted: Sequence[str]
) -> Sequence[Source]:
    """Note in each source the wanted fields that some JSON file has.

    JSON writers leave out a field that has no value, so a name is wrong only if no file has it.
    """
    unseen = list(wanted)
    for source in sources if len(sources) > 1 else ():
        table = open_table(source, options, unseen)
        if isinstance(table, JsonLinesTable):
            unseen = [name for name in unseen if not table.has(name)]
        if not unseen or not isinstance(table, JsonLinesTable | None):
            break
    seen = tuple(name for name in wanted if name not in unseen)
    return [source._replace(sparse=seen) for source in sources]


def _text_format(source: Source, options: ReadOptions, start: bytes) -> str:
    def is_named(suffix: str) -> bool:
        return bool(re.search(rf"\.({suffix})(\.(b?gz|bz2|xz|zst))?$", source.name))

    if is_named(BED_SUFFIX):
        return "bed"
    if looks_like_geojson(start) or (is_named("geojson") and start.lstrip().startswith(b"{")):
        return "geojson"
    if re.match(rb"\s*\[\s*\{|\s*\{\s*?[\r\n]", start):
        raise SketchError(
            f"{source.label}: this is one JSON document, not JSON Lines: write an object a line, "
            "as `jq -c '.[]'` does"
        )
    if re.match(rb'\s*\{\s*["}]', start) or re.search(r"\.(jsonl|ndjson)\b", source.name):
        return "jsonl"
    if options.names is not None:
        return "csv"
    if looks_like_log(start):
        return "log"
    tabular = re.search(r"\.[ct]sv\b", source.name)
    if looks_like_gff(start, is_named(GFF_SUFFIX)) and not tabular:
        return "gff"
    return "bed" if looks_like_bed(start) and not tabular else "csv"
