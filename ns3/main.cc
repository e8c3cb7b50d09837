// Every node's Wi-Fi card for `odmrpd sim`, as ns-3 models it. docs/ns-3.md has the design.
//
// odmrpd starts this program and steps it through time. Only one of the two runs at any moment.
#include "radio.h"

#include <ns3/boolean.h>
#include <ns3/command-line.h>
#include <ns3/config.h>
#include <ns3/double.h>
#include <ns3/node-container.h>
#include <ns3/rng-seed-manager.h>
#include <ns3/socket.h>
#include <ns3/string.h>
#include <ns3/wifi-mac-queue.h>
#include <ns3/wifi-mac.h>
#include <ns3/wifi-phy-state-helper.h>

#include <iostream>
#include <map>

namespace odmrpd {

// Thermal noise at 290 K, in dBm for each Hz.
constexpr double NOISE_DENSITY = -173.975;
// Thresholds are this many dB lower than asked, so that rounding loses no frame at the very edge.
constexpr double ROUNDING = 0.01;
// The user priority of the voice class.
constexpr uint8_t URGENT = 6;

struct Standard {
    WifiStandard name;
    const char* channel;
    double bandwidthHz;
    const char* broadcastMode;
    const char* rateControl;
};

const std::map<std::string, Standard> STANDARDS = {
    {"802.11a-6", {WIFI_STANDARD_80211a, "{36, 20, BAND_5GHZ, 0}", 20e6, "OfdmRate6Mbps", "ns3::MinstrelWifiManager"}},
    {"802.11b-1", {WIFI_STANDARD_80211b, "{1, 22, BAND_2_4GHZ, 0}", 22e6, "DsssRate1Mbps", "ns3::MinstrelWifiManager"}},
    {"802.11b-2", {WIFI_STANDARD_80211b, "{1, 22, BAND_2_4GHZ, 0}", 22e6, "DsssRate2Mbps", "ns3::MinstrelWifiManager"}},
    {"802.11n-6", {WIFI_STANDARD_80211n, "{36, 20, BAND_5GHZ, 0}", 20e6, "OfdmRate6Mbps", "ns3::MinstrelHtWifiManager"}},
};

struct Options {
    uint32_t nodes = 0;
    uint64_t seed = 0;
    std::string phy;
    double sensitivity = 0, capture = 0, sensed = 0;
    bool isDisk = false, hasClasses = false;
    uint32_t queue = 0;
    uint64_t lifetime = 0;

    Options(int count, char** words)
    {
        CommandLine line;
        line.Usage("The radios of `odmrpd sim`, which runs this program when radio.engine is \"ns-3\".");
        line.AddValue("nodes", "How many there are", nodes);
        line.AddValue("seed", "Decides everything that is random", seed);
        line.AddValue("phy", "The standard, and the rate of broadcasts", phy);
        line.AddValue("sensitivity", "dBm that a frame needs", sensitivity);
        line.AddValue("capture", "dB by which that exceeds the noise", capture);
        line.AddValue("sensed", "dBm that make the channel busy", sensed);
        line.AddValue("disk", "Frames that overlap are all lost", isDisk);
        line.AddValue("classes", "Urgent packets have a queue of their own", hasClasses);
        line.AddValue("queue", "Packets that may wait", queue);
        line.AddValue("lifetime", "Nanoseconds that a packet may wait", lifetime);
        line.Parse(count, words);
        if (STANDARDS.count(phy) == 0) {
            line.PrintHelp(std::cerr);
            std::exit(2);
        }
    }
};

std::map<Mac48Address, Number> nodeOf;
// Ends the present RUN.
EventId pauseEvent;

void PauseAfter(Time delay)
{
    Simulator::Remove(pauseEvent);
    pauseEvent = Simulator::Schedule(delay, [] { Simulator::Stop(); });
}

void OnReceived(Ptr<NetDevice> device, Ptr<const Packet> packet, uint16_t, const Address& from, const Address&,
                NetDevice::PacketType type)
{
    if (type != NetDevice::PACKET_OTHERHOST) {
        const Number node = device->GetNode()->GetId();
        Write(RECEIVED, node, nodeOf.at(Mac48Address::ConvertFrom(from)), type == NetDevice::PACKET_HOST);
        Write(Radio::all[node]->lastSignal, Unwrap(packet, 0));
        PauseAfter(Time());
    }
}

void OnDecoded(Radio* radio, Ptr<const Packet>, uint16_t, WifiTxVector, MpduInfo, SignalNoiseDbm levels, uint16_t)
{
    radio->NoteDecoded(levels.signal);
}

void OnAcknowledged(Radio* radio, Ptr<const WifiMpdu> mpdu)
{
    if (mpdu->GetHeader().IsData()) {
        Write(ACKNOWLEDGED, radio->GetNumber(), nodeOf.at(mpdu->GetHeader().GetAddr1()), radio->lastRate);
    }
}

void OnStateEnded(Radio* radio, Time, Time duration, WifiPhyState state)
{
    if (state == WifiPhyState::RX || state == WifiPhyState::CCA_BUSY) {
        Write(SENSED, radio->GetNumber(), duration.GetNanoSeconds());
    }
}

void OnDropped(WifiMacDropReason reason, Ptr<const WifiMpdu> mpdu)
{
    if (mpdu->GetHeader().IsData()) {
        Write(DROPPED, reason == WIFI_MAC_DROP_REACHED_RETRY_LIMIT);
    }
}

void Watch(Ptr<WifiNetDevice> device, Radio* radio)
{
    device->GetNode()->RegisterProtocolHandler(MakeCallback(&OnReceived), ETHER_TYPE, device, true);
    radio->TraceConnectWithoutContext("MonitorSnifferRx", MakeBoundCallback(&OnDecoded, radio));
    radio->GetState()->TraceConnectWithoutContext("State", MakeBoundCallback(&OnStateEnded, radio));
    device->GetMac()->TraceConnectWithoutContext("AckedMpdu", MakeBoundCallback(&OnAcknowledged, radio));
    device->GetMac()->TraceConnectWithoutContext("DroppedMpdu", MakeCallback(&OnDropped));
}

void Build(const Options& options)
{
    const Standard& standard = STANDARDS.at(options.phy);
    RngSeedManager::SetRun(options.seed);
    Config::SetDefault("ns3::WifiMacQueue::MaxSize", QueueSizeValue(QueueSize(PACKETS, options.queue)));
    Config::SetDefault("ns3::WifiMacQueue::MaxDelay", TimeValue(NanoSeconds(options.lifetime)));

    Radio::sensitivity = options.sensitivity - ROUNDING;
    const double thermalNoise = NOISE_DENSITY + RatioToDb(standard.bandwidthHz);
    RadioHelper phy;
    phy.Set("ChannelSettings", StringValue(standard.channel));
    phy.Set("RxNoiseFigure", DoubleValue(options.sensitivity - options.capture - thermalNoise));
    phy.Set("CcaSensitivity", DoubleValue(options.sensed - ROUNDING));
    phy.Set("CcaEdThreshold", DoubleValue(options.sensed - ROUNDING));
    phy.SetPreambleDetectionModel("ns3::ThresholdPreambleDetectionModel", "MinimumRssi",
                                  DoubleValue(Radio::sensitivity), "Threshold",
                                  DoubleValue(options.capture - ROUNDING));
    WifiMacHelper mac;
    mac.SetType("ns3::AdhocWifiMac", "QosSupported", BooleanValue(options.hasClasses));
    WifiHelper wifi;
    wifi.SetStandard(standard.name);
    wifi.SetRemoteStationManager(standard.rateControl, "NonUnicastMode", StringValue(standard.broadcastMode));

    const NetDeviceContainer devices = wifi.Install(phy, mac, NodeContainer(options.nodes));
    wifi.AssignStreams(devices, 0);
    for (uint32_t node = 0; node < options.nodes; node++) {
        const auto device = DynamicCast<WifiNetDevice>(devices.Get(node));
        const auto radio = DynamicCast<Radio>(device->GetPhy());
        nodeOf[device->GetMac()->GetAddress()] = node;
        if (options.isDisk) {
            radio->SetPostReceptionErrorModel(CreateObject<NoCapture>(PeekPointer(radio)));
        }
        Watch(device, PeekPointer(radio));
        Radio::all.push_back(radio);
    }
}

void Send()
{
    const Number node = Read(), receiver = Read(), isUrgent = Read(), length = Read();
    const Ptr<Packet> packet = Wrap(ReadBytes(), length);
    if (isUrgent) {
        SocketPriorityTag tag;
        tag.SetPriority(URGENT);
        packet->AddPacketTag(tag);
    }
    const Ptr<NetDevice> device = Radio::all.at(node)->GetDevice();
    const Address to = receiver == EVERYONE ? device->GetBroadcast() : Radio::all.at(receiver)->GetDevice()->GetAddress();
    // A card may transmit at once, and odmrpd answers transmissions only during a RUN.
    Simulator::ScheduleWithContext(node, Time(), [=] { device->Send(packet, to, ETHER_TYPE); });
}

void Run()
{
    PauseAfter(NanoSeconds(Read()) - Now());
    Simulator::Run();
    Write(PAUSED, Now().GetNanoSeconds());
    Flush();
}

} // namespace odmrpd

int main(int count, char** words)
{
    using namespace odmrpd;
    Build(Options(count, words));
    Write(VERSION);
    Flush();
    for (;;) {
        Read() == SEND ? Send() : Run();
    }
}
