//! Requests over nl80211, and the two dumps that give readings: stations and the channel survey.
//!
//! wl-nl80211 rejects a whole message for one attribute that it misreads, as it does the airtime
//! metric of every 802.11s peer. So replies are kept raw here, and parsed an attribute at a time.

use std::io;
use std::time::Duration;

use futures_util::StreamExt;
use tokio::task::JoinHandle;
use wl_nl80211::packet_core::{
    DecodeError, Emitable, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload, Nla,
    NlaBuffer, NlasIterator, Parseable, ParseableParametrized,
};
use wl_nl80211::packet_generic::{GenlFamily, GenlHeader, GenlMessage};
use wl_nl80211::{
    Nl80211Attr, Nl80211Command, Nl80211Handle, Nl80211RateInfo, Nl80211StationInfo,
    Nl80211SurveyInfo,
};

use crate::protocol::{BitRate, Dbm};

// From linux/nl80211.h.
const ATTR_MAC: u16 = 6;
const ATTR_STA_INFO: u16 = 21;
const ATTR_SURVEY_INFO: u16 = 84;
const SURVEY_INFO_IN_USE: u16 = 3;
const BITRATE_UNIT_KBPS: u64 = 100;

#[derive(Debug, Default, PartialEq)]
pub(super) struct Station {
    pub mac: [u8; 6],
    /// Since its last frame.
    pub idle: Duration,
    pub signal: Option<Dbm>,
    /// Of the last unicast frame to it, or the lowest if there has been none.
    pub bit_rate: Option<BitRate>,
    /// Unicast frames that were sent to it.
    pub sent: u32,
}

/// The time counters of the channel in use.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Survey {
    pub active_ms: u64,
    pub busy_ms: u64,
}

pub(super) struct Nl80211 {
    handle: Nl80211Handle,
    connection: JoinHandle<()>,
}

impl Nl80211 {
    pub fn connect() -> io::Result<Self> {
        let (connection, handle, _) = wl_nl80211::new_connection()?;
        Ok(Self {
            handle,
            connection: tokio::spawn(connection),
        })
    }

    pub async fn stations(&mut self, ifindex: u32) -> io::Result<Vec<Station>> {
        let replies = self
            .ask(Nl80211Command::GetStation, ifindex, NLM_F_DUMP)
            .await?;
        Ok(replies.iter().filter_map(Raw::station).collect())
    }

    pub async fn survey(&mut self, ifindex: u32) -> io::Result<Option<Survey>> {
        let replies = self
            .ask(Nl80211Command::GetSurvey, ifindex, NLM_F_DUMP)
            .await?;
        Ok(replies.iter().find_map(Raw::survey))
    }

    pub async fn get(&mut self, command: Nl80211Command, ifindex: u32) -> io::Result<Raw> {
        let reply = self.ask(command, ifindex, 0).await?.pop();
        reply.ok_or_else(|| io::Error::other("the kernel gave no answer"))
    }

    async fn ask(
        &mut self,
        command: Nl80211Command,
        ifindex: u32,
        flags: u16,
    ) -> io::Result<Vec<Raw>> {
        let request = Raw {
            command: command.into(),
            attributes: emitted(&Nl80211Attr::IfIndex(ifindex)),
        };
        let mut request = NetlinkMessage::from(GenlMessage::from_payload(request));
        request.header.flags = NLM_F_REQUEST | flags;
        let mut stream = self
            .handle
            .handle
            .request(request)
            .await
            .map_err(io::Error::other)?;
        let mut replies = Vec::new();
        while let Some(reply) = stream.next().await {
            match reply.map_err(io::Error::other)?.payload {
                NetlinkPayload::InnerMessage(message) => replies.push(message.payload),
                NetlinkPayload::Error(error) => return Err(error.to_io()),
                _ => {}
            }
        }
        Ok(replies)
    }
}

impl Drop for Nl80211 {
    fn drop(&mut self) {
        self.connection.abort();
    }
}

#[derive(Debug)]
pub(super) struct Raw {
    command: u8,
    attributes: Vec<u8>,
}

impl Raw {
    fn attribute(&self, kind: u16) -> Option<NlaBuffer<&[u8]>> {
        each(&self.attributes).find(|attribute| attribute.kind() == kind)
    }

    /// An unsigned attribute of 8, 16 or 32 bits.
    pub fn number(&self, kind: u16) -> Option<u32> {
        match *self.attribute(kind)?.value() {
            [byte] => Some(byte.into()),
            [a, b] => Some(u16::from_ne_bytes([a, b]).into()),
            [a, b, c, d] => Some(u32::from_ne_bytes([a, b, c, d])),
            _ => None,
        }
    }

    /// The attributes within one. None are if it is absent.
    pub fn nested(&self, kind: u16) -> Self {
        Self {
            command: self.command,
            attributes: (self.attribute(kind)).map_or(Vec::new(), |outer| outer.value().to_vec()),
        }
    }

    fn station(&self) -> Option<Station> {
        let mac = self.attribute(ATTR_MAC)?.value().try_into().ok()?;
        let mut station = Station {
            mac,
            ..Station::default()
        };
        for attribute in each(self.attribute(ATTR_STA_INFO)?.value()) {
            match Nl80211StationInfo::parse(&attribute) {
                Ok(Nl80211StationInfo::InactiveTime(ms)) => {
                    station.idle = Duration::from_millis(ms.into())
                }
                // Drivers give 0 before they have measured a frame.
                Ok(Nl80211StationInfo::Signal(dbm)) if dbm < 0 => station.signal = Some(Dbm(dbm)),
                Ok(Nl80211StationInfo::TxPackets(packets)) => station.sent = packets,
                Ok(Nl80211StationInfo::TxBitrate(rate)) => {
                    station.bit_rate = rate.iter().find_map(bit_rate)
                }
                _ => {}
            }
        }
        Some(station)
    }

    fn survey(&self) -> Option<Survey> {
        let (mut in_use, mut active_ms, mut busy_ms) = (false, None, None);
        for attribute in each(self.attribute(ATTR_SURVEY_INFO)?.value()) {
            match Nl80211SurveyInfo::parse(&attribute) {
                Ok(Nl80211SurveyInfo::ActiveTime(ms)) => active_ms = Some(ms),
                Ok(Nl80211SurveyInfo::BusyTime(ms)) => busy_ms = Some(ms),
                Ok(other) => in_use |= other.kind() == SURVEY_INFO_IN_USE,
                Err(_) => {}
            }
        }
        in_use.then_some(Survey {
            active_ms: active_ms?,
            busy_ms: busy_ms?,
        })
    }
}

fn emitted(item: &impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; item.buffer_len()];
    item.emit(&mut bytes);
    bytes
}

fn each(attributes: &[u8]) -> impl Iterator<Item = NlaBuffer<&[u8]>> {
    NlasIterator::new(attributes).map_while(Result::ok)
}

fn bit_rate(info: &Nl80211RateInfo) -> Option<BitRate> {
    let units: u64 = match *info {
        Nl80211RateInfo::Bitrate32(units) => units.into(),
        Nl80211RateInfo::Bitrate(units) => units.into(),
        _ => return None,
    };
    (units > 0).then_some(BitRate::kbps(units * BITRATE_UNIT_KBPS))
}

impl GenlFamily for Raw {
    fn family_name() -> &'static str {
        "nl80211"
    }

    fn command(&self) -> u8 {
        self.command
    }

    fn version(&self) -> u8 {
        1
    }
}

impl Emitable for Raw {
    fn buffer_len(&self) -> usize {
        self.attributes.len()
    }

    fn emit(&self, buffer: &mut [u8]) {
        buffer[..self.attributes.len()].copy_from_slice(&self.attributes);
    }
}

impl ParseableParametrized<[u8], GenlHeader> for Raw {
    fn parse_with_param(attributes: &[u8], header: GenlHeader) -> Result<Self, DecodeError> {
        Ok(Self {
            command: header.cmd,
            attributes: attributes.to_vec(),
        })
    }
}

#[cfg(test)]
mod tests {
    use wl_nl80211::packet_core::DefaultNla;

    use super::*;

    /// Attributes by their numbers in linux/nl80211.h.
    fn pack(list: &[(u16, &[u8])]) -> Vec<u8> {
        let list: Vec<_> = list
            .iter()
            .map(|&(kind, value)| DefaultNla::new(kind, value.into()))
            .collect();
        emitted(&list.as_slice())
    }

    fn reply(list: &[(u16, &[u8])]) -> Raw {
        Raw {
            command: 0,
            attributes: pack(list),
        }
    }

    #[test]
    fn a_mesh_peer_is_read_despite_its_airtime_metric() {
        let (inactive_time, signal, tx_bitrate, airtime_link_metric, bitrate32) = (1, 7, 8, 41, 5);
        let info = pack(&[
            (airtime_link_metric, &170u32.to_ne_bytes()),
            (inactive_time, &250u32.to_ne_bytes()),
            (signal, &(-61i8).to_ne_bytes()),
            (tx_bitrate, &pack(&[(bitrate32, &540u32.to_ne_bytes())])),
        ]);
        let expected = Station {
            mac: [2; 6],
            idle: Duration::from_millis(250),
            signal: Some(Dbm(-61)),
            bit_rate: Some(BitRate::kbps(54_000)),
            sent: 0,
        };
        assert_eq!(
            reply(&[(ATTR_MAC, &[2; 6]), (ATTR_STA_INFO, &info)]).station(),
            Some(expected)
        );
    }

    #[test]
    fn only_the_channel_in_use_is_surveyed() {
        let survey = |info| reply(&[(ATTR_SURVEY_INFO, &pack(info))]).survey();
        let (time, time_busy) = (4, 5);
        let info: [(u16, &[u8]); 3] = [
            (time, &900u64.to_ne_bytes()),
            (time_busy, &300u64.to_ne_bytes()),
            (SURVEY_INFO_IN_USE, &[]),
        ];
        assert_eq!(
            survey(&info),
            Some(Survey {
                active_ms: 900,
                busy_ms: 300
            })
        );
        assert_eq!(survey(&info[..2]), None);
    }
}
