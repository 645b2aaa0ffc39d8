"""Makes the source of a `[plants.NAME]` table."""

from service.config.loading import Configuration
from service.config.plants import PlantSettings
from service.sources.opcua.link import Link
from service.sources.opcua.namespaces import Namespaces
from service.sources.opcua.redundancy import RedundantLink
from service.sources.source import Demand, Listener

OpcUaSource = Link | RedundantLink


def open_plant(configuration: Configuration, name: str, demand: Demand, listener: Listener) -> OpcUaSource:
    settings = configuration.settings.plants[name]
    known = Namespaces(name, settings.url, configuration.namespace_file)

    def connect(server: PlantSettings, receiver: Listener) -> Link:
        return Link(
            name, server, demand.tags, receiver, configuration.folder, demand.interval, known, demand.named
        )

    if settings.partner_url:
        return RedundantLink(name, settings, listener, connect)
    return connect(settings, listener)
