// How a packet of odmrpd's lies in a frame.
#pragma once

#include "pipe.h"

#include <ns3/packet.h>

namespace odmrpd {

// IEEE's type for experiments.
constexpr uint16_t ETHER_TYPE = 0x88b5;

// The packet has the size of the contents, the contents, and zeros up to `length`.
inline ns3::Ptr<ns3::Packet> Wrap(Bytes contents, Number length)
{
    const size_t size = contents.size();
    contents.insert(contents.begin(), {uint8_t(size >> 8), uint8_t(size)});
    auto packet = ns3::Create<ns3::Packet>(contents.data(), contents.size());
    packet->AddPaddingAtEnd(length - contents.size());
    return packet;
}

// `headers` is how many bytes come before what `Wrap` made.
inline Bytes Unwrap(ns3::Ptr<const ns3::Packet> packet, size_t headers)
{
    const size_t start = headers + 2;
    Bytes bytes(start);
    packet->CopyData(bytes.data(), start);
    bytes.resize(start + (bytes[headers] << 8 | bytes[headers + 1]));
    packet->CopyData(bytes.data(), bytes.size());
    return Bytes(bytes.begin() + start, bytes.end());
}

} // namespace odmrpd
