"""One Kafka broker in KRaft mode, with a plain listener and one that asks for SASL over TLS."""

import secrets
import signal
from pathlib import Path

from .cache import maven_jars
from .service import HOST, JAVA, Process, Service, run

VERSION = "4.1.2"


class Kafka(Service):
    username = "tester"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.broker = Process(self.folder, "broker")
        self.certificate = self.folder / "certificate.pem"

    @staticmethod
    def fetch() -> Path:
        return maven_jars("kafka", f"org.apache.kafka:kafka_2.13:{VERSION}", "org.slf4j:slf4j-simple:1.7.36")

    @property
    def address(self) -> str:
        return f"{HOST}:{self.port('plain')}"

    @property
    def secure_address(self) -> str:
        return f"{HOST}:{self.port('secure')}"

    @property
    def password(self) -> str:
        record = self.folder / "password"
        if not record.exists():
            record.touch(mode=0o600)
            record.write_text(secrets.token_hex(16))
        return record.read_text()

    def start(self) -> None:
        java = [*JAVA, "-Xmx512m", "-cp", f"{self.fetch()}/*"]
        settings = self.folder / "server.properties"
        if not (self.folder / "data" / "meta.properties").exists():
            self._make_certificate()
            settings.touch(mode=0o600)
            settings.write_text("".join(f"{name}={value}\n" for name, value in self._settings().items()))
            cluster = f"--cluster-id={secrets.token_hex(11)}"
            run([*java, "kafka.tools.StorageTool", "format", cluster, "--config", settings])
        if self.broker.pid is None:
            # The port opens before the broker can serve, so only its log tells when it is ready.
            earlier = self._starts()
            self.broker.start([*java, "kafka.Kafka", settings])
            self.broker.wait_until(lambda: self._starts() > earlier)

    def stop(self) -> None:
        self.broker.stop()

    def kill(self) -> None:
        self.broker.stop(signal.SIGKILL)

    def describe(self) -> dict[str, str]:
        return {
            "address": self.address,
            "secure_address": self.secure_address,
            "username": self.username,
            "password_file": str(self.folder / "password"),
            "certificate": str(self.certificate),
        }

    def _starts(self) -> int:
        return self.broker.log.read_bytes().count(b"Kafka Server started") if self.broker.log.exists() else 0

    def _make_certificate(self) -> None:
        (self.folder / "keys.p12").unlink(missing_ok=True)
        keytool = ["keytool", "-keystore", "keys.p12", "-storepass", self.password, "-alias", "broker"]
        subject = ["-dname", "CN=localhost", "-ext", f"SAN=ip:{HOST},dns:localhost"]
        run([*keytool, "-genkeypair", "-keyalg", "EC", "-validity", "3650", *subject], cwd=self.folder)
        run([*keytool, "-exportcert", "-rfc", "-file", self.certificate], cwd=self.folder)

    def _settings(self) -> dict[str, object]:
        controller = f"{HOST}:{self.port('controller')}"
        clients = f"PLAINTEXT://{self.address},SASL_SSL://{self.secure_address}"
        login = "org.apache.kafka.common.security.plain.PlainLoginModule"
        return {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{clients},CONTROLLER://{controller}",
            "advertised.listeners": clients,
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT",
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": (
                f'{login} required user_{self.username}="{self.password}";'
            ),
            "ssl.keystore.type": "PKCS12",
            "ssl.keystore.location": self.folder / "keys.p12",
            "ssl.keystore.password": self.password,
            "log.dirs": self.folder / "data",
            # The rest are sizes, for one small broker. How it behaves is left to Kafka's defaults.
            "log.cleaner.dedupe.buffer.size": 2**21,
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "num.network.threads": 1,
            "num.io.threads": 2,
        }
