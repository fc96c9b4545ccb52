"""A broker with ACLs, and a policy on the settings of new topics."""

import os
import shutil
import subprocess

import pytest
from confluent_kafka.admin import AclBinding, AclOperation, AclPermissionType, ResourcePatternType, ResourceType

from beliefstream.service.kafka.topics import Topics
from tests.support import CLINIC, ROOT, kafka
from tests.support.processes import run, run_json
from tools.kafka.broker import ApacheKafka, BrokerUnavailable, free_port, kafka_jars

pytestmark = pytest.mark.kafka

PASSWORD = "a-made-up-password"
LOGIN = {"SECURITY_PROTOCOL": "SASL_PLAINTEXT", "SASL_USERNAME": "learner", "SASL_PASSWORD": PASSWORD}


@pytest.fixture(scope="module")
def strict(tmp_path_factory):
    """The address on which all is allowed, and the one on which the user `learner` logs in."""
    folder, port = tmp_path_factory.mktemp("strict"), free_port()
    login = f'org.apache.kafka.common.security.plain.PlainLoginModule required user_learner="{PASSWORD}";'
    settings = {
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.sasl_plaintext.plain.sasl.jaas.config": login,
        "create.topic.policy.class.name": "SmallTopics",
    }
    try:
        jars = kafka_jars()
    except BrokerUnavailable as error:
        pytest.skip(f"ACLs and policies need Apache Kafka: {error}")
    if not shutil.which("javac"):
        pytest.skip("`javac`, which compiles the broker's policy, is not on the PATH")
    policy = ROOT / "tests" / "support" / "SmallTopics.java"
    subprocess.run(["javac", "-proc:none", "-cp", f"{jars}/*", "-d", folder, policy], check=True)
    server = ApacheKafka(folder / "kafka", listeners={"SASL_PLAINTEXT": port}, settings=settings, plugins=folder)
    server.start()
    yield server.address, f"127.0.0.1:{port}"
    server.kill()


class Learner:
    """The user, with no rights on a fresh application until they are granted."""

    def __init__(self, strict, app):
        self._open, self.app, self.route = strict[0], app, ["--broker", strict[1], "--app", app]
        self.env = os.environ | {f"BELIEFSTREAM_KAFKA_{name}": value for name, value in LOGIN.items()}

    def grant(self, kind, *rights, name=None):
        pattern = ResourcePatternType.LITERAL if name else ResourcePatternType.PREFIXED
        subject = ResourceType[kind], name or self.app, pattern, "User:learner", "*"
        bindings = [AclBinding(*subject, AclOperation[right], AclPermissionType.ALLOW) for right in rights]
        kafka.administer(self._open, "create_acls", bindings)

    def refusal(self):
        done = run("serve", CLINIC, "--port", 0, "--stall-timeout", 40, *self.route, env=self.env, status=1)
        return done.stderr.splitlines()[-1]


def test_a_broker_that_refuses_large_topics_gets_smaller_ones(strict, app, start_service):
    worker = start_service(CLINIC, "--broker", strict[0], "--app", app)
    worker.post_lines("clinic", [{"evidence": {"fever": "high"}}])
    worker.wait_for("clinic", learned=1)
    settings = kafka.settings_of(strict[0], Topics(app).changelog)
    assert (settings["cleanup.policy"], settings["max.message.bytes"]) == ("compact", "1048588")


def test_each_missing_right_is_named_and_those_of_the_manual_are_enough(strict, app, start_service, tmp_path):
    user, topics = Learner(strict, app), Topics(app)
    assert f"the right Create (or Describe, if it exists) on the topic {app}" in user.refusal()
    user.grant("TOPIC", "CREATE", "READ")
    assert "the right Write on the topic" in user.refusal()
    user.grant("TOPIC", "WRITE")
    user.grant("GROUP", "DESCRIBE")
    assert f"the right Read on the group {app}. " in user.refusal()
    user.grant("GROUP", "READ", name=app)
    assert f"the right Read on the group {topics.progress_group}. " in user.refusal()
    user.grant("GROUP", "READ", name=topics.progress_group)

    worker = start_service(CLINIC, *user.route, env=user.env)
    run("send", "-", "--model", "clinic", *user.route, input="flu\npresent\n", env=user.env)
    worker.wait_for("clinic", learned=1)
    assert "Grant the right DescribeConfigs" in worker.log
    assert run_json("snapshots", "--model", "clinic", *user.route, env=user.env)[-1]["learned"] == 1


def test_a_missing_right_on_one_topic_is_named(strict, app):
    user, topics = Learner(strict, app), Topics(app)
    kafka.create_topics(strict[0], topics.configs(), cleanup_policy="delete")
    user.grant("GROUP", "READ")
    user.grant("TOPIC", "DESCRIBE", "DESCRIBE_CONFIGS")
    assert "Grant the right AlterConfigs, or run `kafka-configs.sh --bootstrap-server BROKER --alter" in user.refusal()
    user.grant("TOPIC", "ALTER_CONFIGS", "READ")
    user.grant("TOPIC", "WRITE", name=topics.control)
    user.grant("TOPIC", "WRITE", name=topics.history)
    assert f"the right Write on the topic {topics.changelog}. " in user.refusal()


def test_a_missing_right_to_read_the_cases_is_named(strict, app):
    user, topics = Learner(strict, app), Topics(app)
    user.grant("GROUP", "READ")
    user.grant("TOPIC", "CREATE", "WRITE")
    for name in topics.compacted:
        user.grant("TOPIC", "READ", name=name)
    assert f"the right Read on the topic {topics.cases}. " in user.refusal()
