"""Recognize genotype tables with further columns: a marker map, or PLINK's pedigree."""

import re
from collections.abc import Collection

from sidefill.ingest.build.layout import apply_header
from sidefill.ingest.reporting import report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import quote_list
from sidefill.ingest.text.labels import count_overlap, normalize_id

_PEDIGREE_HEADERS = ("FID", "IID", "SID", "PAT", "MAT", "SEX", "PHENOTYPE")
_CHROMOSOME = re.compile(r"chr(om(osome)?)?(id|no|num|name)?|lg|linkagegroup|scaffold|contig")
_POSITION = re.compile(
    r"(phys(ical)?|gen(etic)?|map|chrom|snp|bp)?(pos(ition)?|dist(ance)?)(bp|cm|mb)?|bp|cm|mbp?"
)
_MARKER_NAME = re.compile(r"(rs|snp|marker|locus|variant|probe)s?(id|name)?|id|name")
_MAP_COLUMN = re.compile(
    rf"{_CHROMOSOME.pattern}|{_POSITION.pattern}|alleles?[12ab]?|(ref|alt|major|minor)(allele)?|"
    r"a[012]|counted|strand|assembly|center|(prot|assay|panel)(lsid)?|qccode|qual|filter|info|"
    r"format|maf|callrate|start|end|map"
)


def list_top_labels(table: RawTable) -> list[str]:
    return table.get_row_labels(0) if table.source.is_grid else table.headers or []


def infer_genotype_layout(
    table: RawTable, schema: ReadSchema, keys: Collection[str]
) -> ReadSchema | None:
    if schema.header is False or (
        schema.ids is not None and (schema.drop_rows or schema.drop_columns)
    ):
        return None
    layout_option, is_grid = f"{schema.name}_layout", table.source.is_grid
    headers = {
        name.lstrip("#").upper(): name for name in list_top_labels(table)[: len(_PEDIGREE_HEADERS)]
    }
    if {"PAT", "MAT", "PHENOTYPE"} <= headers.keys():
        schema = schema.update(**{layout_option: "rows"}, ids="index" if table.ids else False)
        schema = schema.update(header=True, header_rows=1) if is_grid else schema
        schema = schema.update(ids=True, id_column=headers["IID"]) if "IID" in headers else schema
        dropped = [
            name for key, name in headers.items() if key in _PEDIGREE_HEADERS and key != "IID"
        ]
        report_issue(
            "layout",
            f"read in PLINK's layout, with IID as the id, and without {', '.join(dropped)}.",
        )
        return schema.extend("drop_columns", dropped)
    # Across the top, one map column is enough. Down the side, `pos` may be a positive control.
    for min_count, layout in ((1, "columns"), (2, "rows")):
        view = table if layout == "columns" else table.transpose()
        labels = list_top_labels(view)
        is_hapmap = list(map(_normalize_name, labels[:4])) == ["rs", "alleles", "chrom", "pos"]
        if is_hapmap or 2 * count_overlap(labels, keys) > len(keys):
            names = [_normalize_name(label) for label in labels if normalize_id(label) not in keys]
            if (
                sum(any(map(kind.fullmatch, names)) for kind in (_CHROMOSOME, _POSITION))
                >= min_count
            ):
                markers = apply_header(view, schema.update(header=True, **{layout_option: "rows"}))
                schema = _drop_map(markers, schema.update(**{layout_option: layout}), keys)
                return (
                    schema.update(header=False, ids=True, id_column=0)
                    if is_grid
                    else schema.update(ids="index")
                )
    return None


def _normalize_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _drop_map(markers: RawTable, schema: ReadSchema, keys: Collection[str]) -> ReadSchema:
    """`markers` has a row for each marker, and the schema refers to its transpose."""
    headers = markers.names
    names = [
        None if normalize_id(header) in keys else _normalize_name(header) for header in headers
    ]
    first_sample = names.index(None) if None in names else len(names)
    map_columns = [j for j, name in enumerate(names) if name and _MAP_COLUMN.fullmatch(name)]
    # Every column to the left of the map describes the markers too.
    leading_count = max(
        [j for j in map_columns if j < first_sample] + [int(first_sample > 0 and not markers.ids)]
    )
    name_columns = [j for j, name in enumerate(names) if name and _MARKER_NAME.fullmatch(name)]
    name_columns += [j for j in reversed(range(leading_count)) if j not in map_columns]
    dropped = [headers[j] for j in sorted({*map_columns, *name_columns} - {*name_columns[:1]})]
    report_issue(
        "ignored_column", f"these describe the markers, and are left out: {quote_list(dropped)}."
    )
    schema = schema.update(names_row=headers[name_columns[0]]) if name_columns else schema
    return schema.extend("drop_rows", dropped)
