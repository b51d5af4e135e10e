"""The access logs of AWS load balancers and of S3, whose columns are named as in AWS's documentation.

AWS adds new fields at the end of a line. So a field that an older line lacks is null, and unknown ones are
ignored.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from beamsketch.connectors.files.batch import RawBatch
from beamsketch.connectors.files.lines import line_starts, text_batches
from beamsketch.connectors.files.logs.fields import ADDRESS, METHOD, PORT, PROTOCOL, URL, WHOLE, FieldScanner
from beamsketch.connectors.files.names import positions, with_all
from beamsketch.connectors.files.split import InputFile, Progress, Split

_TIME = rb"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\S*"
_TIMINGS_TO_REQUEST = rb'\S+ \S+:\d+ \S+ (-?[\d.]+ ){3}((\d+|-) ){4}"'


@dataclass(frozen=True)
class AwsFormat:
    start: bytes
    """A pattern for the start of a line."""
    fields: str
    later_fields: str
    """Those that the oldest logs lack."""

    def columns(self) -> dict[str, tuple[int, int]]:
        """For each name, its field and the part of it. Addresses and requests are offered in parts too."""
        columns = {}
        for index, name in enumerate(f"{self.fields} {self.later_fields}".split()):
            columns[name] = (index, WHOLE)
            if name.endswith(":port"):
                side = name.removesuffix(":port")
                columns |= {f"{side}_ip": (index, ADDRESS), f"{side}_port": (index, PORT)}
            elif name in ("request", "request_uri"):
                columns |= {"method": (index, METHOD), "url": (index, URL), "protocol": (index, PROTOCOL)}
        return columns


_APPLICATION_LOAD_BALANCER = AwsFormat(
    rb"[a-z0-9]+ " + _TIME + b" " + _TIMINGS_TO_REQUEST,
    "type time elb client:port target:port request_processing_time target_processing_time "
    "response_processing_time elb_status_code target_status_code received_bytes sent_bytes request "
    "user_agent ssl_cipher ssl_protocol target_group_arn",
    "trace_id domain_name chosen_cert_arn matched_rule_priority request_creation_time actions_executed "
    "redirect_url error_reason target:port_list target_status_code_list classification "
    "classification_reason conn_trace_id",
)
_CLASSIC_LOAD_BALANCER = AwsFormat(
    _TIME + b" " + _TIMINGS_TO_REQUEST,
    "time elb client:port backend:port request_processing_time backend_processing_time "
    "response_processing_time elb_status_code backend_status_code received_bytes sent_bytes request",
    "user_agent ssl_cipher ssl_protocol",
)
_NETWORK_LOAD_BALANCER = AwsFormat(
    rb"tls \d\.\d " + _TIME + rb" \S+ \S+ \S+:\d+ \S+:\d+ ",
    "type version time elb listener client:port destination:port connection_time tls_handshake_time "
    "received_bytes sent_bytes incoming_tls_alert chosen_cert_arn chosen_cert_serial tls_cipher "
    "tls_protocol_version tls_named_group domain_name",
    "alpn_fe_protocol alpn_be_protocol alpn_client_preference_list tls_connection_creation_time",
)
_S3 = AwsFormat(
    rb"\S+ \S+ \[\d\d/\w{3}/\d{4}:[^\]]+\] \S+ \S+ \S+ [A-Z0-9]+\.\S+ ",
    "bucket_owner bucket time remote_ip requester request_id operation key request_uri http_status "
    "error_code bytes_sent object_size total_time turn_around_time referer user_agent",
    "version_id host_id signature_version cipher_suite authentication_type host_header tls_version "
    "access_point_arn acl_required",
)
_FORMATS = (_APPLICATION_LOAD_BALANCER, _CLASSIC_LOAD_BALANCER, _NETWORK_LOAD_BALANCER, _S3)


def aws_format(first_lines: list[bytes]) -> AwsFormat | None:
    return next((one for one in _FORMATS if any(re.match(one.start, line) for line in first_lines)), None)


@dataclass(frozen=True)
class AwsLog:
    scanner: FieldScanner

    @classmethod
    def inspect(
        cls, file: InputFile, log_format: AwsFormat, needed: Sequence[str], reads_all: bool = False
    ) -> "AwsLog":
        offered = log_format.columns()
        names = list(offered)
        found = positions(with_all(needed, names) if reads_all else needed, names, file)
        columns = {name: offered[names[index]] for name, index in found.items()}
        return cls(FieldScanner(columns, len(log_format.fields.split())))

    def cuts(self, file: InputFile, wanted: Sequence[int]) -> list[int]:
        return line_starts(file, wanted)

    def batches(self, split: Split, progress: Progress) -> Iterator[RawBatch]:
        return text_batches(split, progress, self.scanner.scan)
