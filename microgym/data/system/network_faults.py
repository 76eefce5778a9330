"""Faults in how a scenario's microgrids, buses and lines fit together."""

from collections import Counter
from collections.abc import Iterator, Sequence

from microgym.data.errors import suggest
from microgym.data.system.circuit import reached_from
from microgym.data.system.networks import Exchange, Network
from microgym.data.system.schema import Link, Microgrid


def feeder_faults(site: Microgrid) -> Iterator[str]:
    """The faults in how a microgrid's feeder and devices fit together."""
    place = f"microgrid {site.name!r}"
    if site.feeder:
        yield from _line_faults(f"{place}, feeder", site.feeder, site.feeder.root)
        if not site.devices:
            yield f"{place}: feeder: it has no device on it; add one, or remove the feeder"
    pairs = [line.between for line in site.feeder.line] if site.feeder else []
    buses = dict.fromkeys(end for pair in pairs for end in pair)
    for device in site.devices:
        own = f"{place}, {device.kind} {device.name!r}"
        if device.taps and not site.feeder:
            yield f"{own}: bus: its microgrid has no feeder; add [microgrid.feeder] or remove it"
        elif site.feeder and not device.taps:
            yield f"{own}: bus: missing; each device on a feeder needs one"
        for tap in device.taps if site.feeder else ():
            if tap.bus not in buses:
                yield f"{own}: bus: no line ends at {tap.bus!r}; {suggest(tap.bus, buses)}"
    joined, seen = {bus: [bus] for bus in buses}, set()  # each bus's group of buses so far
    for first, second in pairs:
        smaller, larger = sorted((joined[first], joined[second]), key=len)
        if smaller is not larger:
            larger += smaller
            joined |= dict.fromkeys(smaller, larger)
        elif first != second and frozenset((first, second)) not in seen:
            yield f"{place}, feeder: line {first}>{second} closes a loop; a feeder is radial"
        seen.add(frozenset((first, second)))


def exchange_faults(
    exchange: Exchange | None, sites: Sequence[Microgrid], links: Sequence[Link]
) -> Iterator[str]:
    """The faults in how the exchange, its traders and the links fit together."""
    hub = exchange.hub if exchange else None
    traders = [site for site in sites if site.exchange_kw or site.name == hub]
    for site in sites:
        if site.exchange_kw and not exchange:
            yield f"microgrid {site.name!r}: exchange_kw: there is no [exchange]; add one"
        elif site.bus and not (site in traders and exchange and exchange.line):
            yield (
                f"microgrid {site.name!r}: bus: it trades over no DC network; set exchange_kw and "
                "give [exchange] its lines, or remove it"
            )
    if not exchange:
        return
    bus_of = {site.name: site.bus or site.name for site in traders}
    if exchange.hub not in bus_of:
        names = [site.name for site in sites]
        yield f"exchange: hub: no microgrid is called {hub!r}; {suggest(hub, names)}"
        return
    if len(traders) < 2:
        yield "exchange: nobody trades with the hub; set exchange_kw in the microgrids that do"
    for index, site in enumerate(traders):
        linked = reached_from(site.name, (link.between for link in links))
        for other in traders[:index]:
            if other.name in linked:
                yield (
                    f"exchange: links already join {other.name!r} and {site.name!r}; keep only one "
                    "of them in the exchange"
                )
    if exchange.line:
        yield from _line_faults("exchange", exchange, bus_of[exchange.hub])
        buses = dict.fromkeys(end for line in exchange.line for end in line.between)
        for name, bus in bus_of.items():
            if bus not in buses and name != hub:
                yield (
                    f"microgrid {name!r}: bus: no line ends at {bus!r}; correct the exchange's "
                    "lines, or set bus to the end of one"
                )
        for line in exchange.line:
            if line.x_ohm:
                yield f"exchange: line {line.name}: x_ohm: a DC line has no reactance; remove it"


def _line_faults(place: str, network: Network, root: str) -> Iterator[str]:
    pairs = [line.between for line in network.line]
    buses = dict.fromkeys(end for pair in pairs for end in pair)
    if root not in buses:
        yield f"{place}: no line ends at {root!r}, which holds the voltage; {suggest(root, buses)}"
    elif cut_off := sorted(buses.keys() - reached_from(root, pairs)):
        shown = ", ".join(map(repr, cut_off[:5])) + ", ..." * (len(cut_off) > 5)
        yield f"{place}: no path leads from {root!r} to {shown}; add the missing line"
    for ends, count in Counter(tuple(sorted(pair)) for pair in pairs).items():
        if ends[0] == ends[1]:
            yield f"{place}: a line joins {ends[0]!r} to itself; correct one end"
        elif count > 1:
            yield f"{place}: {count} lines join {ends[0]!r} and {ends[1]!r}; give them as one"
