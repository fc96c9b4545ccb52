"""The `serve` command."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import beliefstream
from beliefstream.cli import options
from beliefstream.cli.headings import Heading
from beliefstream.cli.logging_setup import LogFormat, configure_logging
from beliefstream.cli.options import duration, setting
from beliefstream.common.errors import BeliefstreamWarning, quoted
from beliefstream.common.options import (
    DEFAULT_LABEL_WAIT,
    Blanks,
    Rule,
    ServiceSettings,
    StreamRules,
    Trust,
)

if TYPE_CHECKING:
    from aiohttp import web

    from beliefstream.io.mappings.mapper import Mapper
    from beliefstream.network.model import Network
    from beliefstream.service.http.tls import Tls
    from beliefstream.service.kafka.sources import Sources
    from beliefstream.service.service import Service

DEFAULT_STATE = Path("beliefstream-state")


def _check_sigma(value: float) -> float:
    if not 0 < value <= 1:
        raise typer.BadParameter(
            f"{value:g} is out of range. Give a σ above 0 and at most 1, such as 0.02"
        )
    return value


def serve(
    context: typer.Context,
    nets: Annotated[
        list[Path],
        typer.Argument(
            metavar="NET...", envvar="BELIEFSTREAM_NETWORKS", help="A network file for each model."
        ),
    ],
    broker: options.Broker = None,
    state: options.State = None,
    port: Annotated[
        int,
        setting(
            "--port", "The HTTP port. 0 takes a free one.", min=0, max=65535, heading=Heading.HTTP
        ),
    ] = 6066,
    host: Annotated[
        str,
        setting(
            "--host", "The address to bind. Beyond loopback it needs a token.", heading=Heading.HTTP
        ),
    ] = "127.0.0.1",
    token: options.Token = None,
    token_file: options.TokenFile = None,
    read_token: Annotated[
        str | None,
        setting(
            "--read-token",
            "A second token, which may read and diagnose only.",
            metavar="TEXT",
            heading=Heading.HTTP,
        ),
    ] = None,
    read_token_file: Annotated[
        Path | None,
        setting(
            "--read-token-file",
            "A file that holds that token.",
            metavar="FILE",
            heading=Heading.HTTP,
        ),
    ] = None,
    tls_cert: Annotated[
        Path | None,
        setting(
            "--tls-cert",
            "Serve HTTPS with this certificate, in PEM.",
            metavar="FILE",
            heading=Heading.HTTP,
        ),
    ] = None,
    tls_key: Annotated[
        Path | None,
        setting(
            "--tls-key", "Its key, unless it is in that file.", metavar="FILE", heading=Heading.HTTP
        ),
    ] = None,
    tls_ca: options.TlsCa = None,
    open_to_all: Annotated[
        bool,
        setting(
            "--allow-unauthenticated",
            "Bind beyond loopback with no token, as behind a proxy.",
            heading=Heading.HTTP,
        ),
    ] = False,
    app: options.App = options.DEFAULT_APP,
    rule: options.RuleChoice = Rule.AUTO,
    ess: options.Ess = None,
    floor: options.Floor = None,
    window: options.Window = None,
    blank: options.Blank = None,
    trust: options.Trust = None,
    targets: Annotated[
        list[str] | None,
        setting(
            "--target",
            "A node whose posterior results carry.  [default: the file's `targets`, or the roots]",
            metavar="NODE",
        ),
    ] = None,
    mappings: Annotated[
        list[Path] | None,
        setting(
            "--mapping",
            "Make cases of posted records, and of its topics.",
            metavar="FILE",
            heading=Heading.INPUT,
        ),
    ] = None,
    start: Annotated[
        str,
        setting(
            "--from",
            "Where to begin a mapped topic that was never read.",
            metavar="start|end|TIME",
            heading=Heading.INPUT,
        ),
    ] = "start",
    label_wait: Annotated[
        Any,
        duration(
            "--label-wait",
            "How long a mapped label waits for a case that is not yet open.",
            heading=Heading.INPUT,
        ),
    ] = f"{DEFAULT_LABEL_WAIT:g}s",
    registry: options.Registry = None,
    accept_edits: options.AcceptEdits = False,
    keep_cases: options.KeepCases = False,
    fleet: options.IsFleet = False,
    worth: options.Worth = None,
    spread: Annotated[
        bool,
        setting(
            "--spread",
            "On Kafka, learn each model on all partitions at once.",
            heading=Heading.KAFKA,
        ),
    ] = False,
    retry_window: options.RetryWindow = StreamRules.retry_window,
    hold_for: options.HoldFor = options.HOLD_FOR,
    max_held: options.MaxHeld = StreamRules.max_held,
    max_conflict: options.MaxConflict = None,
    snapshot_interval: Annotated[
        Any, duration("--snapshot-interval", "The least time between snapshots.")
    ] = f"{ServiceSettings.snapshot_interval:g}s",
    stall_timeout: Annotated[
        Any,
        duration(
            "--stall-timeout",
            "Exit after this long with work but no progress.",
            1,
            heading=Heading.LIMITS,
        ),
    ] = f"{ServiceSettings.stall_timeout:g}s",
    max_backlog: Annotated[
        int,
        setting(
            "--max-backlog",
            "Refuse posts past this many waiting events.",
            min=1,
            heading=Heading.LIMITS,
        ),
    ] = ServiceSettings.max_backlog,
    target_sigma: Annotated[
        float,
        setting(
            "--target-sigma",
            "The σ under which a parameter counts as learned.",
            callback=_check_sigma,
            heading=Heading.MONITORING,
        ),
    ] = ServiceSettings.target_sigma,
    watch: Annotated[
        list[str] | None,
        setting(
            "--watch",
            "Give these parameters series of their own.",
            metavar="NODE[|PARENT=STATE,...]",
            heading=Heading.MONITORING,
        ),
    ] = None,
    audit_interval: Annotated[
        Any,
        duration(
            "--audit-interval",
            "The time between audits of a model's σ. 0 turns them off.",
            heading=Heading.MONITORING,
        ),
    ] = f"{ServiceSettings.audit_interval:g}s",
    memory_limit: options.MemoryLimit = options.MEMORY_LIMIT,
    kafka_config: options.KafkaConfig = None,
    partitions: Annotated[
        int | None,
        setting("--partitions", "For new topics.  [default: 4]", min=1, heading=Heading.KAFKA),
    ] = None,
    session_timeout: Annotated[
        Any,
        duration(
            "--session-timeout",
            "How long the group waits for a silent worker.",
            1,
            heading=Heading.KAFKA,
        ),
    ] = "10s",
    advertise: Annotated[
        str | None,
        setting(
            "--advertise",
            "This worker's URL, for the other workers.",
            metavar="URL",
            heading=Heading.KAFKA,
        ),
    ] = None,
    skip_lost_cases: Annotated[
        bool,
        setting(
            "--skip-lost-cases", "Go on though retention has removed cases.", heading=Heading.KAFKA
        ),
    ] = False,
    recover_lost_models: Annotated[
        bool,
        setting(
            "--recover-lost-models",
            "If the changelog has lost a model, go on from the history.",
            heading=Heading.KAFKA,
        ),
    ] = False,
    log_format: Annotated[
        LogFormat,
        setting("--log-format", "JSON gives one object on each line.", heading=Heading.MONITORING),
    ] = LogFormat.TEXT,
    verbose: Annotated[
        bool,
        setting("--verbose", "Also log what Faust and aiokafka say.", heading=Heading.MONITORING),
    ] = False,
) -> None:
    """Run the service: on Kafka with --broker, else embedded, in --state or ./beliefstream-state."""
    on_kafka = options.only_one(context, required=False, broker=broker, state=state) == "broker"
    if spread and not on_kafka:
        context.fail("--spread needs --broker, as the embedded service has one log for each model.")

    from beliefstream.service.http.access import Access

    configure_logging(verbose, log_format)
    read_token = options.token_of(context, read_token, read_token_file, "read_token")
    tls = _load_tls(context, tls_cert, tls_key, tls_ca)
    access = Access(
        token=options.token_of(context, token, token_file),
        open_to_all=open_to_all,
        read_token=read_token,
        tls=tls,
    )
    if not access.may_use(host):
        context.fail(
            f"--host {quoted(host)} is not loopback, "
            "so anyone who reaches it could read or poison the models. "
            "Set BELIEFSTREAM_TOKEN or --token-file, or pass --allow-unauthenticated."
        )

    from beliefstream.service.host import choose_targets
    from beliefstream.service.http import api, server
    from beliefstream.service.http.model_routes import PREPARING
    from beliefstream.stream.processor import ModelSpec

    loader = _NetworkLoader(
        ess=ess,
        floor=floor,
        blank=blank,
        trust=trust,
        window=window,
        fleet=fleet,
        worth=worth,
        targets=targets or [],
    )
    priors = [loader.from_file(net) for net in nets]
    stream = StreamRules(retry_window, hold_for, max_held, max_conflict)
    specs = [
        ModelSpec(
            prior=prior,
            rule=rule,
            targets=chosen,
            stream=stream,
            memory_limit=memory_limit,
            accept_edits=accept_edits,
            keep_cases=keep_cases,
            spread=spread,
        )
        for prior, chosen in zip(priors, choose_targets(priors, loader.targets), strict=True)
    ]
    settings = ServiceSettings(
        snapshot_interval=snapshot_interval,
        stall_timeout=stall_timeout,
        max_backlog=max_backlog,
        target_sigma=target_sigma,
        watch=tuple(watch or ()),
        audit_interval=audit_interval,
    )
    mapper = _load_mapper(mappings, registry, kafka_config, priors) if mappings else None

    def run(service: "Service", application: "web.Application") -> None:
        application[PREPARING] = loader.from_put
        if mapper:
            application[api.MAPPER] = mapper
        server.serve(service, application, host, port, tls.server if tls else None)

    if on_kafka and broker:
        from beliefstream.service.kafka.connection.cluster import Cluster
        from beliefstream.service.kafka.topics import Topics
        from beliefstream.service.kafka.worker import KafkaSettings, KafkaWorker

        cluster = Cluster.parse(broker, kafka_config)
        sources = _mapped_topics(mapper, start, label_wait)
        kafka = KafkaSettings(
            cluster=cluster,
            topics=Topics(app),
            partitions=partitions,
            session_timeout=session_timeout,
            skip_lost_cases=skip_lost_cases,
            advertise=advertise,
            recover_lost_models=recover_lost_models,
            sources=sources,
        )
        worker = KafkaWorker(specs, settings, kafka)
        run(worker, api.create_app(worker, access))
    else:
        from beliefstream.service.embedded.service import EmbeddedService, exclusive_database

        _warn_of_unread_topics(mapper)
        with exclusive_database(state or DEFAULT_STATE) as database:
            service = EmbeddedService(specs, settings, database)
            run(service, service.create_app(access))


@dataclass(frozen=True)
class _NetworkLoader:
    """Applies the command's options to each network, whether it comes from a file or is put."""

    ess: float | None
    floor: float | None
    blank: Blanks | None
    trust: Trust | None
    window: float | None
    fleet: bool
    worth: float | None
    targets: list[str]

    def from_file(self, path: Path) -> "Network":
        """Load a network that the command line names."""
        network = beliefstream.load(
            path, ess=self.ess, floor=self.floor, blank=self.blank, trust=self.trust
        )
        return self._with_window_and_fleet(network)

    def from_put(self, document: Any, name: str) -> tuple["Network", tuple[str, ...]]:
        """Read a network that was put over HTTP, and choose its targets."""
        from beliefstream.io.networks.native import from_document
        from beliefstream.model.loading import adjusted
        from beliefstream.service.host import choose_targets

        network = from_document(document, name, self.ess, self.floor)
        network = adjusted(network, name, self.blank, self.trust)
        network = self._with_window_and_fleet(network)
        # --target may also name the nodes of other models.
        asked = options.node_names(self.targets, network.index)
        own_targets = [node for node in asked if node in network.index]
        return network, choose_targets([network], own_targets)[0]

    def _with_window_and_fleet(self, network: "Network") -> "Network":
        from beliefstream.model.learner import with_window
        from beliefstream.model.loading import with_fleet

        return with_fleet(with_window(network, self.window), self.fleet, self.worth)


def _load_tls(
    context: typer.Context, certificate: Path | None, key: Path | None, authority: Path | None
) -> "Tls | None":
    from beliefstream.service.http.tls import load_tls

    if key and not certificate:
        context.fail("--tls-key needs --tls-cert.")
    return load_tls(certificate, key, authority) if certificate else None


def _mapped_topics(mapper: "Mapper | None", start: str, label_wait: float) -> "Sources | None":
    """The topics that the worker reads through the mapping, if it names any."""
    from beliefstream.service.kafka.sources import Sources, parse_start

    if mapper and mapper.topics:
        return Sources(mapper, parse_start(start), label_wait)
    return None


def _warn_of_unread_topics(mapper: "Mapper | None") -> None:
    if mapper and mapper.topics:
        message = "with no --broker, the mapping's topics are not read"
        warnings.warn(message, BeliefstreamWarning, stacklevel=1)


def _load_mapper(
    files: list[Path], registry: str | None, kafka_config: Path | None, priors: list["Network"]
) -> "Mapper":
    """Read the mapping files, and make a mapper for these networks."""
    from beliefstream.io.mappings.mapper import Mapper
    from beliefstream.io.mappings.reading import read_mappings
    from beliefstream.io.mappings.registry import Registry
    from beliefstream.io.mappings.registry_client import RegistryClient
    from beliefstream.service.kafka.connection.client_file import read_settings

    client = RegistryClient.from_settings(read_settings(kafka_config, quietly=True), registry)
    mapper = Mapper(read_mappings(files), Registry(client) if client else None)
    return mapper.for_models({prior.name: prior.states for prior in priors})
