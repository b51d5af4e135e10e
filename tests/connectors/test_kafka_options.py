import pytest

from beamsketch._errors import UsageError
from beamsketch.connectors import ReadKafka
from beamsketch.connectors.kafka.options import KafkaTopic, checked_start

URL = "kafka://localhost:9092/clicks"


def test_a_url_names_servers_and_a_topic():
    topic = KafkaTopic("kafka://one:9092,[::1]:9093/web.clicks")
    assert (topic.servers, topic.name) == ("one:9092,[::1]:9093", "web.clicks")


@pytest.mark.parametrize(
    "arguments",
    [
        ("kafka://ann:hunter2@localhost/clicks",),
        (f"{URL}?sasl.password=hunter2",),
        (URL, {"sasl.password": "hunter2"}),
        (URL, {"ssl.key.pem": "hunter2"}),
        (URL, {}, {"sasl.password": "hunter2"}),
    ],
)
def test_a_secret_in_the_open_is_refused_without_repeating_it(arguments):
    with pytest.raises(UsageError) as raised:
        KafkaTopic(*arguments)
    assert "hunter2" not in str(raised.value)


def test_secrets_are_read_when_a_client_is_made(monkeypatch):
    monkeypatch.delenv("CLICKS_PASSWORD", raising=False)
    topic = KafkaTopic(URL, secrets={"sasl.password": "CLICKS_PASSWORD"})
    with pytest.raises(UsageError, match="CLICKS_PASSWORD, which is not set"):
        topic.client_settings()
    monkeypatch.setenv("CLICKS_PASSWORD", "hunter2")
    assert topic.client_settings()["sasl.password"] == "hunter2"
    assert topic.redact("bad value hunter2") == "bad value ***"
    assert "hunter2" not in repr(vars(topic))


def test_settings_that_counting_depends_on_are_refused():
    with pytest.raises(UsageError, match="cannot be changed"):
        KafkaTopic(URL, {"enable.partition.eof": "false"})


def test_a_misspelt_start_gets_a_suggestion():
    with pytest.raises(UsageError, match="Did you mean 'earliest'"):
        checked_start("earlest")


@pytest.mark.parametrize(
    ("start", "milliseconds"),
    [("2020-01-01T01:00:00Z", 3_600_000), ("2020-01-01 01:00:00.0005", 1), ("2020-01-01", -3_600_000)],
)
def test_a_start_time_without_an_offset_is_in_the_time_zone(start, milliseconds):
    assert checked_start(start, "Europe/Paris") == 1_577_836_800_000 + milliseconds


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ({"start": "yesterday"}, "no time such as"),
        ({"start": "lastest"}, "Did you mean"),
        *(({"readers": number}, "from 1 to 256") for number in (0, 257, True, 1.5)),
        ({"consumer_group": " "}, "needs a name"),
        ({"consumer_group": "a", "settings": {"group.id": "b"}}, "names another"),
    ],
)
def test_a_wrong_start_readers_or_group_is_refused(arguments, phrase):
    with pytest.raises(UsageError, match=phrase):
        ReadKafka("kafka://127.0.0.1:1/visits", **arguments)
