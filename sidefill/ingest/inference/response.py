"""The inference steps for Y, in order."""

from dataclasses import replace

import numpy as np

from sidefill.ingest.build.cells import mask_missing_codes
from sidefill.ingest.build.records import Records, apply_schema
from sidefill.ingest.build.response import Response, build_response
from sidefill.ingest.build.roles import resolve_roles
from sidefill.ingest.inference import summaries
from sidefill.ingest.inference.column_sets import ForeignKeys
from sidefill.ingest.inference.duplicates import infer_duplicates
from sidefill.ingest.inference.header import infer_subheader_rows
from sidefill.ingest.inference.missing_codes import infer_sentinels, infer_value_codes
from sidefill.ingest.inference.number_format import infer_literal_na, infer_number_format
from sidefill.ingest.inference.roles.layout import infer_roles
from sidefill.ingest.reporting import report_issue
from sidefill.ingest.schema import ReadSchema
from sidefill.ingest.sources.memory import load_array
from sidefill.ingest.table import RawTable
from sidefill.ingest.text.formatting import quote_list
from sidefill.ingest.text.tokens import Kind


def infer_layout(table: RawTable, schema: ReadSchema, keys: ForeignKeys) -> ReadSchema:
    """`table` has its header. Infer what is not data, and the roles."""
    if not schema.is_stored:
        schema = summaries.infer_total_row(table, infer_subheader_rows(table, schema))
        return infer_roles(table, schema, keys)
    known = {*resolve_roles(table, schema), *schema.list_dropped("columns")}
    pairs = zip(table.column_positions.tolist(), table.names, strict=True)
    unused = [name or key for key, name in pairs if not {key, name} & known]
    if schema.is_long and unused:
        report_issue("ignored_column", f"left out, for having no role: {quote_list(unused)}.")
    return schema


def infer_response(
    table: RawTable, schema: ReadSchema, keys: ForeignKeys, distinct_ids: set[str]
) -> tuple[Response, ReadSchema]:
    """Infer what the values show. The schema is applied again whenever that changes the cells."""
    records, applied = apply_schema(table, schema, distinct_ids), schema

    def get_records(current: ReadSchema) -> Records:
        nonlocal records, applied
        options = ("drop_rows", "drop_columns", "missing", "missing_in")
        if any(
            (getattr(current, name) or None) != (getattr(applied, name) or None) for name in options
        ):
            records, applied = apply_schema(table, current, distinct_ids), current
        return records

    schema = summaries.infer_record_summaries(records, schema, keys)
    if not schema.is_stored:
        schema = infer_duplicates(table, get_records(schema), schema)
    measurements = select_measurements(get_records(schema))
    schema = infer_number_format(measurements, schema)
    if schema.explicit.missing is not None:
        return build_response(get_records(schema), schema), schema
    if not schema.is_stored:
        schema = infer_literal_na(measurements, schema)
    categories = map(measurements.find_column, schema.categories or [])
    schema = infer_sentinels(measurements.drop_columns(categories), schema)
    response = build_response(unmasked := get_records(schema), schema)
    schema = infer_value_codes(response, schema)
    return response if get_records(schema) is unmasked else build_response(records, schema), schema


def infer_sparse_codes(response: Response, schema: ReadSchema) -> tuple[Response, ReadSchema]:
    """Infer the missing-value codes of a sparse matrix, and drop the entries that hold one."""
    observations = response.observations
    if schema.missing is None and len(observations):
        schema = infer_value_codes(response, schema)
    if not (schema.missing or schema.missing_in) or not len(observations):
        return response, schema
    entries = load_array(observations.values).set_headers([""])
    entries = mask_missing_codes(
        entries, schema, observations.columns[:, None], response.entities[1].ids
    )
    observations = observations.select_subset(entries.kinds[:, 0] > Kind.MISSING)
    return replace(response, observations=observations), schema


def select_measurements(records: Records) -> RawTable:
    """Return the columns that share one number format."""
    tables = [records.values, *filter(None, [records.weights])]
    if records.attributes is not None:
        roles = enumerate(records.attribute_roles)
        numeric = [column for column, role in roles if role in ("covariate", "exposure")]
        tables.append(records.attributes.take_columns(numeric))
    tables = [table for table in tables if table.pool is tables[-1].pool]
    if len(tables) == 1:
        return tables[0]
    return replace(
        tables[0],
        cells=np.hstack([table.cells for table in tables]),
        column_positions=np.concatenate([table.column_positions for table in tables]),
        headers=[name for table in tables for name in table.names],
    )
