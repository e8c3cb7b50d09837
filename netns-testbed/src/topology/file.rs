//! Topology files: TOML, in whatever encoding an editor saved it.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use serde::de::IntoDeserializer;
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use super::{Impairment, Lan, Link, Radio, Topology, table};
use crate::error::Context;
use crate::link_table::sheet::decode;
use crate::{Error, Result};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    nodes: Spanned<usize>,
    #[serde(default, deserialize_with = "in_any_case")]
    radio: Radio,
    #[serde(default)]
    link: Vec<Spanned<LinkEntry>>,
    #[serde(default)]
    lan: Vec<Spanned<Lan>>,
    #[serde(default)]
    daemon: toml::Table,
    #[serde(default)]
    node: BTreeMap<Spanned<String>, toml::Table>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct LinkEntry {
    between: Vec<usize>,
    #[serde(default)]
    medium: usize,
    #[serde(default)]
    one_way: bool,
    #[serde(default)]
    loss_percent: f64,
    #[serde(default, with = "humantime_serde")]
    delay: Duration,
    rate_kbit: Option<u32>,
}

fn in_any_case<'de, D: Deserializer<'de>>(input: D) -> std::result::Result<Radio, D::Error> {
    let name = String::deserialize(input)?.trim().to_lowercase();
    Radio::deserialize(name.into_deserializer())
}

/// A complaint, and the bytes of the file that it is about.
type Fault = (Range<usize>, String);

impl Topology {
    #[cfg(fuzzing)]
    pub fn fuzz(bytes: &[u8]) {
        if let Ok(topology) = from_bytes(bytes) {
            assert_eq!(topology.check(), Ok(()));
        }
    }

    /// A file that ends in `.tsv`, `.csv` or `.txt` is [a table of links](Topology::load_table).
    pub fn load(path: &Path) -> Result<Topology> {
        if table::is_table(path) {
            return Topology::load_table(path);
        }
        let bytes = fs::read(path).context(format_args!("read {}", path.display()))?;
        from_bytes(&bytes).map_err(|fault| Error::Invalid(format!("{}:{fault}", path.display())))
    }
}

fn from_bytes(bytes: &[u8]) -> std::result::Result<Topology, String> {
    let text = decode(bytes);
    parse(&text).map_err(|(span, message)| {
        let line = text
            .bytes()
            .take(span.start)
            .filter(|&b| b == b'\n')
            .count()
            + 1;
        format!("{line}: {message}")
    })
}

/// Cuts serde's "unknown field `x`, expected one of `a`, `b`" down to the likeliest name.
fn suggest(message: &str) -> String {
    let mut names = message.split('`').skip(1).step_by(2);
    let written = names.next().unwrap_or_default().to_lowercase();
    let likeness = |name: &str| strsim::normalized_damerau_levenshtein(&written, name);
    let likeliest = names.max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match (message.split_once(", expected"), likeliest) {
        (Some((fault, _)), Some(name)) if fault.starts_with("unknown") && likeness(name) >= 0.5 => {
            format!("{fault}; did you mean `{name}`?")
        }
        _ => message.to_owned(),
    }
}

fn parse(text: &str) -> std::result::Result<Topology, Fault> {
    let file: File = toml::from_str(text)
        .map_err(|error| (error.span().unwrap_or(0..0), suggest(error.message())))?;
    let at = |span: Range<usize>| move |message: String| (span, message);
    let mut topology = Topology::new(*file.nodes.get_ref(), []).with_radio(file.radio);
    topology.daemon = file.daemon;
    topology.check_size().map_err(at(file.nodes.span()))?;
    for entry in file.link {
        let link = entry.get_ref().to_link().map_err(at(entry.span()))?;
        topology.check_link(&link).map_err(at(entry.span()))?;
        topology.links.push(link);
    }
    for lan in file.lan {
        topology.lans.push(lan.get_ref().clone());
        topology
            .check_lan(lan.get_ref())
            .and(topology.check_size())
            .map_err(at(lan.span()))?;
    }
    for (key, settings) in file.node {
        let not_a_number = |_| (key.span(), format!("`{key}` is not a node's number"));
        let node = key.get_ref().parse().map_err(not_a_number)?;
        topology.check_node(node).map_err(at(key.span()))?;
        topology.node_daemon.insert(node, settings);
    }
    Ok(topology)
}

impl LinkEntry {
    fn to_link(&self) -> std::result::Result<Link, String> {
        let [from, to] = self.between[..] else {
            return Err("`between` takes two nodes, such as [0, 1]".into());
        };
        let impairment = Impairment {
            loss_percent: self.loss_percent,
            delay: self.delay,
            rate_kbit: self.rate_kbit,
            ..Impairment::default()
        };
        Ok(Link {
            from,
            to,
            medium: self.medium,
            one_way: self.one_way,
            impairment,
            signal: None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: &str = "nodes = 3\n[[link]]\nbetween = [0, 1]\nloss-percent = 20\ndelay = \"3 ms\"\n\
                        [[link]]\nbetween = [1, 2]\none-way = true\nmedium = 1\n\
                        [[lan]]\ngateways = [2]\nhosts = 1\n[node.1]\nvariant = \"flood\"\n";

    #[test]
    fn every_encoding_gives_the_same_topology() {
        let lossy = Impairment::loss(20.0).with_delay(Duration::from_millis(3));
        let mut expected = Topology::new(3, [])
            .with_link(Link::new(0, 1).impaired(lossy))
            .with_link(Link::one_way(1, 2).on_medium(1))
            .with_lan(Lan::new(&[2], 1));
        expected
            .node_daemon
            .insert(1, toml::toml! { variant = "flood" });
        let windows = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
        for bytes in [
            FILE.as_bytes().to_vec(),
            FILE.replace('\n', "\r").into(),
            format!("radio = 'VETH'\n{FILE}").into(),
            windows.as_bytes().to_vec(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            FILE.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ] {
            assert_eq!(from_bytes(&bytes).as_ref(), Ok(&expected));
        }
    }

    #[test]
    fn a_fault_names_its_line() {
        for (good, bad, fault) in [
            (
                "one-way",
                "oneway",
                "8: unknown field `oneway`; did you mean `one-way`?",
            ),
            ("[1, 2]", "[1, 3]", "6: there is no node 3"),
            ("[1, 2]", "[0, 1, 2]", "6: `between` takes two nodes"),
            ("= 20", "= 120", "2: a loss of 120%"),
            ("node.1", "node.7", "13: there is no node 7"),
            ("nodes = 3", "nodes = 0", "1: a mesh has 1 to"),
        ] {
            let error = from_bytes(FILE.replace(good, bad).as_bytes()).unwrap_err();
            assert!(error.starts_with(fault), "{error}");
        }
    }
}
