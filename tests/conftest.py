import os
import uuid
import warnings

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings

from beliefstream import Learner, load
from beliefstream.stream.processor import ModelSpec, Processor
from tests.support import CLINIC, CORPUS, quick
from tests.support.processes import Service
from tools.kafka.broker import ApacheKafka, BrokerUnavailable, Tansu

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out what is slow, or needs the corpus or a process")


def pytest_configure(config):
    if config.getoption("--quick"):
        quick.leave_out_processes()


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        needs = {"running_broker", "corpus"}
        items[:] = [it for it in items if needs.isdisjoint(it.fixturenames) and not it.get_closest_marker("slow")]


@pytest.fixture(scope="session", autouse=True)
def _clean_environment_and_compiled_kernels(tmp_path_factory):
    """The kernels are compiled once here, so that no test's wait for a process includes that."""
    for name in [name for name in os.environ if name.startswith("BELIEFSTREAM_")]:
        del os.environ[name]
    network = load(CLINIC)
    with FileLock(tmp_path_factory.getbasetemp().parent / "kernels.lock"):  # one worker compiles for all
        Learner(network).warm_up()
        Learner(network, window=100).warm_up()
        Processor(ModelSpec(network, targets=("flu",)))


@pytest.fixture
def corpus():
    if not CORPUS.is_dir():
        pytest.skip(f"the third-party corpus is not at {CORPUS}; set CORPUS to its folder")
    return CORPUS


@pytest.fixture
def start_service(tmp_path):
    """Starts `beliefstream serve` with the given arguments, and ends whatever is left after the test."""
    services = []

    def start(*arguments, wait=True, **options):
        services.append(Service(arguments, tmp_path / f"service-{len(services)}.log", **options))
        return services[-1].wait_until_ready() if wait else services[-1]

    yield start
    for service in services:
        service.kill()
        print(service.log)


@pytest.fixture(scope="session")
def running_broker(tmp_path_factory):
    """The broker that the tests started, or None if KAFKA_BOOTSTRAP names one."""
    if os.environ.get("KAFKA_BOOTSTRAP"):
        yield None
        return
    try:
        server = ApacheKafka(tmp_path_factory.mktemp("kafka"))
    except BrokerUnavailable as error:
        if os.environ.get("CI"):
            pytest.fail(f"CI requires Apache Kafka: {error}")
        server = Tansu(tmp_path_factory.mktemp("tansu"))
        warnings.warn(f"Kafka tests run on Tansu, not Apache Kafka: {error}", stacklevel=1)
    server.start()
    yield server
    server.kill()


@pytest.fixture
def broker(running_broker):
    return running_broker.address if running_broker else os.environ["KAFKA_BOOTSTRAP"]


@pytest.fixture
def apache_kafka(running_broker):
    """Call it with the feature that a test needs, to skip that test on Tansu."""

    def require(feature):
        if isinstance(running_broker, Tansu):
            pytest.skip(f"Tansu lacks {feature}")

    return require


@pytest.fixture
def app():
    return f"test-{uuid.uuid4().hex[:12]}"


@pytest.fixture
def on_kafka(broker, app):
    """The options that point a command at a fresh application."""
    return ["--broker", broker, "--app", app]


@pytest.fixture(params=["embedded", pytest.param("kafka", marks=pytest.mark.kafka)])
def storage(request, tmp_path):
    """The options of `serve`, `export` and the like, once for each kind of service."""
    return request.getfixturevalue("on_kafka") if request.param == "kafka" else ["--state", tmp_path / "state"]
