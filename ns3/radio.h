// ns-3's Wi-Fi receiver and transmitter, on a channel whose losses odmrpd gives frame by frame.
#pragma once

#include "frames.h"

#include <ns3/error-model.h>
#include <ns3/llc-snap-header.h>
#include <ns3/simulator.h>
#include <ns3/wifi-net-device.h>
#include <ns3/wifi-psdu.h>
#include <ns3/wifi-utils.h>
#include <ns3/yans-wifi-helper.h>
#include <ns3/yans-wifi-phy.h>

#include <algorithm>

namespace odmrpd {

using namespace ns3;

class Radio : public YansWifiPhy {
  public:
    // By the nodes' numbers.
    inline static std::vector<Ptr<Radio>> all;
    // What a broadcast frame needs, in dBm.
    inline static double sensitivity;

    // Of the last frame that it decoded, in dBm.
    double lastSignal = 0;
    // Of the last data frame that it sent, in bits a second.
    Number lastRate = 0;

    static TypeId GetTypeId()
    {
        static TypeId type = TypeId("odmrpd::Radio").SetParent<YansWifiPhy>().AddConstructor<Radio>();
        return type;
    }

    Number GetNumber() const
    {
        return GetDevice()->GetNode()->GetId();
    }

    void StartTx(Ptr<const WifiPpdu> ppdu, const WifiTxVector& txVector) override
    {
        Begin({Now() + ppdu->GetTxDuration()});
        const auto psdu = ppdu->GetPsdu();
        const bool isData = psdu->GetHeader(0).IsData();
        const size_t packets = isData ? psdu->GetNMpdus() : 0;
        if (isData) {
            lastRate = txVector.GetMode().GetDataRate(txVector);
        }
        Write(TRANSMISSION, Now().GetNanoSeconds(), GetNumber(), ppdu->GetTxDuration().GetNanoSeconds());
        Write(!psdu->GetAddr1().IsGroup(), packets);
        for (size_t index = 0; index < packets; index++) {
            Write(Unwrap(psdu->GetPayload(index), LLC_SNAP_HEADER_LENGTH));
        }
        Flush();
        for (Number left = Read(); left > 0; left--) {
            const Number node = Read();
            Simulator::ScheduleWithContext(node, Time(), &Radio::Hear, all.at(node), ppdu, Read<double>());
        }
    }

    // Whether the frame that it is receiving has shared the air with another.
    bool HasOverlap() const
    {
        const auto isSpoiled = [](const Signal& one) { return one.end >= Now() && one.overlaps; };
        return std::any_of(m_signals.begin(), m_signals.end(), isSpoiled);
    }

    void NoteDecoded(double dbm)
    {
        lastSignal = dbm;
        for (Signal& one : m_signals) {
            one.isWanted &= std::abs(one.dbm - dbm) > SAME_SIGNAL;
        }
    }

  private:
    // A signal comes back from ns-3 within this many dB of what it was given.
    static constexpr double SAME_SIGNAL = 1e-6;

    // A frame on the air here, which may be the radio's own.
    struct Signal {
        Time end;
        double dbm = 0;
        // It is strong enough to be decoded, and has not been.
        bool isWanted = false;
        bool overlaps = false;
    };

    std::vector<Signal> m_signals;

    void Begin(Signal signal)
    {
        for (Signal& other : m_signals) {
            if (other.end > Now()) {
                other.overlaps = signal.overlaps = true;
            } else if (other.end < Now() && other.isWanted && other.overlaps) {
                Write(COLLIDED);
            }
        }
        const auto isOver = [](const Signal& one) { return one.end < Now(); };
        m_signals.erase(std::remove_if(m_signals.begin(), m_signals.end(), isOver), m_signals.end());
        m_signals.push_back(signal);
    }

    void Hear(Ptr<const WifiPpdu> ppdu, double dbm)
    {
        Begin({Now() + ppdu->GetTxDuration(), dbm, dbm >= sensitivity});
        // This kind of receiver has a single band, whose bounds are zero.
        RxPowerWattPerChannelBand power{{{0, 0}, DbmToW(dbm)}};
        StartReceivePreamble(ppdu, power, ppdu->GetTxDuration());
    }
};

class RadioHelper : public YansWifiPhyHelper {
  public:
    RadioHelper()
    {
        m_phy.at(0).SetTypeId(Radio::GetTypeId());
        // A radio must have one, though no frame goes through it.
        SetChannel(CreateObject<YansWifiChannel>());
    }
};

// The rule of the disk model: frames that overlap are lost, however strong one of them is.
class NoCapture : public ErrorModel {
  public:
    explicit NoCapture(const Radio* radio) : m_radio(radio)
    {
    }

  private:
    const Radio* m_radio;

    bool DoCorrupt(Ptr<Packet>) override
    {
        return m_radio->HasOverlap();
    }

    void DoReset() override
    {
    }
};

} // namespace odmrpd
