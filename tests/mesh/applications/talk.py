"""One end of a talk in a real application's library, with that library's default settings.

Usage: talk.py APPLICATION send|receive [ADDRESS]

The sender repeats its message until it is stopped, or for a minute. The receiver prints the first that comes.
"""

import asyncio
import signal
import sys
import time
from dataclasses import dataclass

PAUSE = 0.2


def repeat(send):
    while True:
        send()
        time.sleep(PAUSE)


def tak(sends, address):
    import pytak

    async def talk():
        config = {"COT_URL": f"udp{'+wo' if sends else ''}://{address}"}
        reader, writer = await pytak.protocol_factory(config)
        while sends:
            await writer.send(pytak.gen_cot(lat=48.1, lon=11.6, uid="hello"))
            await asyncio.sleep(PAUSE)
        event, _ = await reader.recv()
        return event.decode()

    return asyncio.run(talk())


def mavlink(sends, address):
    from pymavlink import mavutil

    if sends:
        vehicle = mavutil.mavlink_connection(f"udpbcast:{address}", source_system=7)
        repeat(lambda: vehicle.mav.statustext_send(6, b"hello"))
    station = mavutil.mavlink_connection(f"udpin:{address}")
    return station.recv_match(type="STATUSTEXT", blocking=True).text


def dds(sends):
    from cyclonedds.domain import DomainParticipant
    from cyclonedds.idl import IdlStruct
    from cyclonedds.pub import DataWriter
    from cyclonedds.sub import DataReader
    from cyclonedds.topic import Topic

    @dataclass
    class Line(IdlStruct, typename="Line"):
        text: str

    participant = DomainParticipant()
    topic = Topic(participant, "chatter", Line)
    if sends:
        writer = DataWriter(participant, topic)
        repeat(lambda: writer.write(Line("hello")))
    return next(DataReader(participant, topic).take_iter()).text


def zenoh(sends):
    import zenoh

    with zenoh.open(zenoh.Config()) as session:
        if sends:
            repeat(lambda: session.put("team/chatter", "hello"))
        return session.declare_subscriber("team/chatter").recv().payload.to_string()


signal.alarm(60)
name, verb, *rest = sys.argv[1:]
print({"tak": tak, "mavlink": mavlink, "dds": dds, "zenoh": zenoh}[name](verb == "send", *rest))
