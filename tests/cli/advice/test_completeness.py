"""Every message in the package that gives advice has a test that follows it, or a reason why it has none."""

import ast
import re
from pathlib import Path

import pytest

import beamsketch
from tests.cli.advice.case import all_cases, declared
from tests.cli.advice.test_library import CALLS

TESTS = Path(__file__).parents[2]
COMMAND, LIBRARY = "cli/advice/test_command.py", "cli/advice/test_library.py"
DATAFLOW = "streaming/test_dataflow.py", "test_the_job_graph_and_the_package_for_the_workers"
BIGQUERY = "streaming/test_bigquery.py", "test_a_table_that_may_take_the_rows_is_accepted"
GRAPH_FLAGS = COMMAND, "test_a_graph_file_is_checked_without_the_flags_for_reading"
GRAPH_AGAIN = COMMAND, "test_a_damaged_graph_file_is_converted_again"
NO_PRINTING = COMMAND, "test_a_file_takes_what_standard_output_cannot"

FOLLOWED_BY_TEST = {
    "=text takes both": (COMMAND, "test_a_stream_takes_both_families_once_they_are_cast"),
    "is mapped as it stands": GRAPH_FLAGS,
    "is a graph file": GRAPH_FLAGS,
    "which --json lists": (COMMAND, "test_json_lists_the_evidence_that_is_cut_short"),
    "declare it with --type": (COMMAND, "test_a_field_that_first_appears_late_is_declared"),
    "with one row on each line": (COMMAND, "test_a_row_that_is_too_long_is_divided_into_lines"),
    "--debug shows where": (COMMAND, "test_debug_shows_where_a_run_failed"),
    "standard output is closed": NO_PRINTING,
    "Parquet is not for a terminal": NO_PRINTING,
    "Make it text, or name another table": (COMMAND, "test_a_key_gets_a_column_of_text"),
    "Convert the edges again": GRAPH_AGAIN,
    "Make one with `beamsketch check convert`": GRAPH_AGAIN,
    "Allow more steps": (COMMAND, "test_a_walk_arrives_with_more_steps_or_a_lower_error"),
    "To add them up": (COMMAND, "test_results_that_overlap_are_added_up_by_rollup"),
    "start it, or correct": (LIBRARY, "test_a_job_server_is_started"),
    "write under a hidden name": (LIBRARY, "test_a_followed_file_is_written_under_a_hidden_name"),
    "it is a folder. Name a file in it": (
        "connectors/files/test_hdfs.py",
        "test_a_folder_is_never_replaced_by_a_file",
    ),
    # These need a server, or an environment with Google's clients.
    "Have its owner run": (
        "streaming/test_postgres.py",
        "test_the_owner_of_a_published_table_is_told_what_to_run",
    ),
    "bad rows, which --rejects PATH would keep": (
        "streaming/test_jobs.py",
        "test_odd_messages_stop_nothing_on_their_way_to_any_sink",
    ),
    "Create it, or name another": BIGQUERY,
    "Name a table that does not exist yet": BIGQUERY,
    "BigQuery needs the columns before the run starts": DATAFLOW,
    "Dataflow's workers cannot reach": DATAFLOW,
    "Dataflow needs {}, after --": DATAFLOW,
    "--dry_run is for DataflowRunner": DATAFLOW,
}

NOT_FOLLOWED = {
    "pip install": "A test cannot install packages into the environment that runs it.",
    "upgrade beamsketch": "There is no later release to upgrade to.",
    "out with jq -c": "jq is not among what CI installs.",
    "Stop it with the cluster's own tools": "The tools are the cluster's, and no run follows.",
}

for more in declared("FOLLOWED_BY_TEST"):
    FOLLOWED_BY_TEST |= more
for more in declared("NOT_FOLLOWED"):
    NOT_FOLLOWED |= more

HELP = {"help", "short_help", "SECTIONS", "description", "_question", "_PARAMETER_HELP", "_ENDS"}
"""The arguments and variables that hold the text of --help."""

VERBS = [
    "add",
    "allow",
    "apply",
    "ask",
    "call",
    "cast",
    "change",
    "check",
    "choose",
    "close",
    "convert",
    "correct",
    "create",
    "declare",
    "decompress",
    "delete",
    "describe",
    "drop",
    "end",
    "export",
    "get",
    "give",
    "grant",
    "have",
    "install",
    "keep",
    "leave",
    "lower",
    "make",
    "move",
    "name",
    "pass",
    "pick",
    "put",
    "raise",
    "read",
    "remove",
    "rename",
    "replace",
    "run",
    "save",
    "say",
    "set",
    "spell",
    "start",
    "stop",
    "store",
    "take",
    "try",
    "type",
    "unpack",
    "upgrade",
    "use",
    "wait",
    "write",
]
IMPERATIVE = "|".join([*VERBS, *map(str.capitalize, VERBS)])
ADVICE = re.compile(
    r"(?<![\w-])--(?:[a-z]|$)"  # A flag.
    r"|pip install"
    r"|\w=(?:True|NAME|`)"  # An argument.
    rf"|(?:[.;:,] |, (?:so|or|and) )(?:{IMPERATIVE}) "
    r"|^(?:give|say|ask|apply|Make|Read|Use) "
)


def messages(path):
    """The texts in a module that name a flag or an argument, or that tell the reader to do something."""
    tree = ast.parse(path.read_text())
    passed = set()
    for node in ast.walk(tree):
        match node:
            case _ if node in passed:
                continue
            case ast.keyword(arg=name) | ast.Assign(targets=[ast.Name(id=name)]) if name in HELP:
                text = ""
            case ast.Expr(value=ast.Constant()) | ast.Call(func=ast.Attribute(attr="compile" | "option")):
                text = ""
            case ast.JoinedStr():
                text = "".join(part.value if isinstance(part, ast.Constant) else "{}" for part in node.values)
            case ast.Constant(value=str()):
                text = node.value
            case _:
                continue
        passed.update(ast.walk(node))
        if " " in text and ADVICE.search(text):
            yield text


@pytest.fixture(scope="module")
def found():
    return [text for path in Path(beamsketch.__file__).parent.rglob("*.py") for text in messages(path)]


def test_every_message_that_gives_advice_is_accounted_for(found):
    cases = [case.says for case in all_cases()]
    known = [*cases, *(says for says, *_ in CALLS), *FOLLOWED_BY_TEST, *NOT_FOLLOWED]
    # A bare flag would match any message that names it, so it stands only for a text that is no more.
    worded = [says for says in known if re.search(r"(?<![\w=-])[a-z]{2}", says)]
    assert len(found) > 150
    assert [text for text in found if text not in known and not any(says in text for says in worded)] == []


def test_the_tables_list_only_messages_that_exist(found):
    listed = [*FOLLOWED_BY_TEST, *NOT_FOLLOWED]
    assert [says for says in listed if not any(says in text for text in found)] == []


@pytest.mark.parametrize(("path", "name"), sorted(set(FOLLOWED_BY_TEST.values())))
def test_the_named_test_exists(path, name):
    nodes = ast.walk(ast.parse((TESTS / path).read_text()))
    assert name in [node.name for node in nodes if isinstance(node, ast.FunctionDef)]
