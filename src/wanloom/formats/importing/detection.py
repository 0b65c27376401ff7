"""Which format a file is in. Its content decides, as most of them end in .txt, .xml or .json."""

import re
from pathlib import Path

from wanloom.formats.assumptions import Assumptions
from wanloom.formats.importing import columns, graphs, labs, link_sheet, repository, sndlib, yates
from wanloom.formats.importing.sketch import Sketch
from wanloom.formats.importing.tree import parse_gml, parse_xml
from wanloom.formats.table import read_tables
from wanloom.formats.text import Source, file_error
from wanloom.formats.yaml_document import YamlDocument

_COMMENTS = r"(?:\s|#.*+|//.*+|/\*(?s:.*?)\*/)*+"
_TEAVAR_ENDS = r"(?:to_node[ \t]++from_node|from_node[ \t]++to_node)[ \t]++"
_START_BY_FORM = {
    "xml": r"\s*+<[?!a-z]",
    "sndlib": rf"\s*+\?SNDlib|{_COMMENTS}(?:META|NODES)\s*+\(",
    "dot": rf'{_COMMENTS}(?:strict\s++)?(?:di)?graph\b\s*+(?:"[^"]*+"|[\w.]++)?\s*+\{{',
    "gml": rf"{_COMMENTS}(?:(?:creator|version)\s.*+{_COMMENTS})*+graph\s*+\[",
    "repetita": rf"{_COMMENTS}NODES[ \t]++\d",
    "repetita demands": rf"{_COMMENTS}DEMANDS[ \t]++\d",
    "teavar": rf"{_COMMENTS}{_TEAVAR_ENDS}capacity(?:[ \t]++prob_failure)?[ \t]*+$",
    "teavar demands": rf"{_COMMENTS}{_TEAVAR_ENDS}demand[ \t]*+$",
    "numbers": rf"{_COMMENTS}[-+.\deE \t,;]++(?:\n[ \t]*+(?:[-+.\deE \t,;]*+(?:\n|\Z))|\Z)",
    "document": rf"{_COMMENTS}(?:---|%YAML|\{{)|(?s:.*?)^(?:sites|links|topology)[ \u00a0]*+:",
}
_DOCUMENT_SUFFIXES = (".yaml", ".yml", ".json")
_FORMATS = (
    "wanloom's YAML, a table of links with the columns a and b, GML, GraphML, SNDlib, TeaVaR, YATES, REPETITA, "
    "containerlab, the P4 tutorials' or p4-utils' topology, or topohub:KEY"
)


def form_of(source: Source) -> str:
    """A key of `_START_BY_FORM`, or else "table"."""
    if source.is_workbook:
        return "table"
    top, flags = source.text[:100_000], re.IGNORECASE | re.MULTILINE
    found = next((form for form, start in _START_BY_FORM.items() if re.match(start, top, flags)), "table")
    suffix = source.path.suffix.lower()
    if found == "document" and suffix in (".csv", ".tsv"):
        return "table"
    return "document" if found in ("table", "numbers") and suffix in _DOCUMENT_SUFFIXES else found


def sketch_of(path: str | Path, assume: Assumptions) -> Sketch | YamlDocument:
    """A document is wanloom's own network.yaml."""
    if str(path).startswith(repository.PREFIX):
        sketch = Sketch(Path(path), "topohub", assume)
        repository.read_topohub(str(path).removeprefix(repository.PREFIX).replace("\\", "/"), sketch)
        return sketch
    return sketch_in(Source.read(_main_file(Path(path))), assume)


def _main_file(path: Path) -> Path:
    """TeaVaR's folder, and its list of nodes, stand for its topology."""
    found = in_folder(path.parent if path.name == columns.TEAVAR_NODES else path, columns.TEAVAR_TOPOLOGY)
    return found if found.name == columns.TEAVAR_TOPOLOGY else path


def companions(network: Path) -> list[Path]:
    """The files that may be read along with it."""
    topology = _main_file(network)
    beside = (columns.TEAVAR_NODES, columns.TEAVAR_DEMANDS, f"{topology.stem}.hosts")
    return [topology, *(topology.parent / name for name in beside)]


def in_folder(path: Path, name: str) -> Path:
    """TeaVaR keeps each network in a folder."""
    try:
        return path / name if (path / name).is_file() else path
    except OSError:
        return path


def sketch_in(source: Source, assume: Assumptions) -> Sketch | YamlDocument:
    def sketch(kind: str) -> Sketch:
        return Sketch(source.path, kind, assume)

    match form_of(source):
        case "document":
            return _from_document(source, assume)
        case "xml":
            root = parse_xml(source)
            if root.tag == "graphml":
                graphs.read_graphml(root, found := sketch("GraphML"))
            elif root.all("networkStructure") or root.all("demands"):
                sndlib.read_sndlib(root, found := sketch("SNDlib"))
            else:
                raise file_error(
                    source.path, root.line, "bad-format", "this XML is neither GraphML nor an SNDlib network"
                )
        case "sndlib":
            sndlib.read_sndlib(sndlib.parse_native(source), found := sketch("SNDlib"))
        case "gml":
            graphs.read_gml(parse_gml(source), found := sketch("GML"))
        case "dot":
            yates.read_dot(source, found := sketch("DOT"))
        case "repetita":
            columns.read_repetita(source, found := sketch("REPETITA"))
        case "teavar":
            columns.read_teavar(source, found := sketch("TeaVaR"))
        case "table" if link_sheet.LINKS.find(tables := read_tables(source)):
            link_sheet.read_link_sheet(tables, found := sketch("a table of links"))
        case form:
            cause = "this is in no format that is known" if form == "table" else "this holds traffic, not a network"
            raise file_error(source.path, 1, "bad-format", f"{cause}; a network is {_FORMATS}")
    return found


def _from_document(source: Source, assume: Assumptions) -> Sketch | YamlDocument:
    if not re.search("topology|switches", source.text):
        return YamlDocument(source)
    document = YamlDocument(source, keeps_nulls=True)
    values = document.values if isinstance(document.values, dict) else {}
    topology = values.get("topology")
    if "sites" in values or not (isinstance(topology, dict) or "switches" in values):
        return YamlDocument(source)
    if not isinstance(topology, dict):
        labs.read_p4_tutorial(document, sketch := Sketch(source.path, "a topology of the P4 tutorials", assume))
    elif topology.keys() & {"switches", "routers", "hosts"}:
        labs.read_p4_utils(document, sketch := Sketch(source.path, "p4-utils", assume))
    else:
        labs.read_containerlab(document, sketch := Sketch(source.path, "containerlab", assume))
    return sketch
