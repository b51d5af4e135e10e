import pytest

from beamsketch._errors import UsageError
from beamsketch.pipelines.job.file import read_job_file, validate
from beamsketch.pipelines.job.model import Job

JOB = "source:\n  path: in.csv\nmetrics:\n  - {kind: top, column: item}\n"


@pytest.fixture
def job(tmp_path):
    def job(text, encoding="utf-8"):
        (tmp_path / "job.yaml").write_bytes(text.encode(encoding))
        return validate(Job, read_job_file(str(tmp_path / "job.yaml")))

    return job


@pytest.mark.parametrize(("word", "value"), [("TRUE", True), ("Yes", True), ("FALSE", False), ("off", False)])
def test_a_word_is_a_boolean_only_where_one_is_wanted(job, word, value):
    read = job(f"{JOB}verify: {word}\nweight: {word}\n")
    assert (read.verify, read.weight) == (value, word)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_tabs_that_do_not_indent_are_blanks(job, encoding):
    typed = JOB.replace(": in.csv", ":\tin.csv\t\t# today\n\t\n\t# note") + "weight: 'a\tb'\t\n"
    assert job(typed.replace("\n", "\r\n"), encoding) == job(JOB + 'weight: "a\\tb"\n')


@pytest.mark.parametrize(
    ("typed", "message", "mended"),
    [
        ("\tpath: in.csv", "line 2: there is a tab", "  path: in.csv"),
        ("  path: *.csv", r"starts with \* in single quotes", "  path: '*.csv'"),
        ("  path: %d.csv", "starts with % in single quotes", "  path: '%d.csv'"),
        (r'  path: "C:\data\in.csv"', "backslash.*single quotes", r"  path: 'C:\data\in.csv'"),
        ("  path:in.csv\n  format: csv", "a space after the colon", "  path: in.csv\n  format: csv"),
        ("  path: in.csv\n  format:\xa0csv", "no-break space", "  path: in.csv\n  format: csv"),
        ("  path: in.csv\n  format:csv", "line 3: .*then a space", "  path: in.csv\n  format: csv"),
    ],
)
def test_a_slip_is_named_with_a_remedy_that_works(job, typed, message, mended):
    with pytest.raises(UsageError, match=message):
        job(JOB.replace("  path: in.csv", typed))
    assert job(JOB.replace("  path: in.csv", mended)).source.path
