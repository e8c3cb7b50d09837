// The messages between odmrpd and this program. src/sim/world/ns3/program.rs is the other end.
//
// A message is its kind and then its fields. A number takes 8 bytes in the machine's own order, and
// a string of bytes follows its length. Times are in nanoseconds.
#pragma once

#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <vector>

namespace odmrpd {

using Number = uint64_t;
using Bytes = std::vector<uint8_t>;

// The first number written. It changes whenever a message does.
constexpr Number VERSION = 1;
// In place of a node's number.
constexpr Number EVERYONE = UINT64_MAX;

enum Command : Number {
    SEND, // node, receiver, whether it is urgent, IP length, contents
    RUN,  // until when
};

enum Report : Number {
    PAUSED,       // the time. It ends a RUN, early if a packet has been received.
    TRANSMISSION, // the time, node, airtime, whether it is unicast, and a list of contents.
                  // The answer is a list of the nodes that it reaches, each with the signal in dBm.
    RECEIVED,     // node, sender, whether it was unicast, signal in dBm, contents
    ACKNOWLEDGED, // node, receiver, bits a second
    SENSED,       // node, for how long it found the channel busy
    COLLIDED,
    DROPPED,      // whether the packet had used up its retries. If not, it was lost in the queue.
};

// When odmrpd has gone, there is nothing left to do.
inline void ReadExactly(void* to, size_t length)
{
    if (std::fread(to, 1, length, stdin) != length) {
        std::_Exit(EXIT_SUCCESS);
    }
}

template <typename T = Number>
T Read()
{
    T value;
    ReadExactly(&value, sizeof(value));
    return value;
}

inline Bytes ReadBytes()
{
    Bytes bytes(Read());
    ReadExactly(bytes.data(), bytes.size());
    return bytes;
}

template <typename T>
void WriteOne(T integer)
{
    const Number number = integer;
    std::fwrite(&number, sizeof(number), 1, stdout);
}

inline void WriteOne(double real)
{
    std::fwrite(&real, sizeof(real), 1, stdout);
}

inline void WriteOne(const Bytes& bytes)
{
    WriteOne(bytes.size());
    std::fwrite(bytes.data(), 1, bytes.size(), stdout);
}

template <typename... Fields>
void Write(const Fields&... fields)
{
    (WriteOne(fields), ...);
}

inline void Flush()
{
    std::fflush(stdout);
}

} // namespace odmrpd
