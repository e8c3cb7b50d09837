//! The groups that local applications have joined, from the kernel's tables in `/proc/net`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Read, Seek};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::protocol::{SourceFilter, is_routable_group};

/// A group on the interface with this ifindex.
pub type Join = (IpAddr, u32);

/// How many sockets include, and how many exclude, one source.
type SourceCounts = BTreeMap<IpAddr, (u32, u32)>;

/// A table is read in pieces of this size, which most fit in.
const PAGE: usize = 4096;

/// The tables stay open, so that a daemon which can open no more files still sees joins.
pub struct Tables {
    groups: [Table; 2],
    sources: [Table; 2],
}

impl Tables {
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            groups: [Table::open("igmp")?, Table::open("igmp6")?],
            sources: [Table::open("mcfilter")?, Table::open("mcfilter6")?],
        })
    }

    /// An idle daemon spends most of its time here, so the sources are read only if they can matter.
    pub fn read(&mut self) -> io::Result<BTreeMap<Join, SourceFilter>> {
        let [igmp, igmp6] = self.groups.each_mut().map(Table::read);
        let (igmp, igmp6) = (igmp?, igmp6?);
        let joins = parse(&igmp, &igmp6, &[]);
        if !joins.keys().any(|&(group, _)| is_routable_group(group)) {
            return Ok(joins);
        }
        let [filters, filters6] = self.sources.each_mut().map(Table::read);
        Ok(parse(&igmp, &igmp6, &[filters?, filters6?].concat()))
    }
}

struct Table {
    path: String,
    /// The IPv6 tables are absent until that module is loaded.
    file: Option<File>,
}

impl Table {
    fn open(name: &str) -> io::Result<Self> {
        let (path, file) = (format!("/proc/self/net/{name}"), None);
        let mut table = Self { path, file };
        table.read().map(|_| table)
    }

    fn read(&mut self) -> io::Result<Vec<u8>> {
        let file = match &mut self.file {
            Some(file) => file,
            None if !std::fs::exists(&self.path)? => return Ok(Vec::new()),
            none => none.insert(File::open(&self.path)?),
        };
        let mut text = Vec::with_capacity(PAGE);
        file.rewind()?;
        // `File`'s own way to read to the end asks for a size, which these files lack.
        file.take(u64::MAX).read_to_end(&mut text)?;
        Ok(text)
    }
}

/// Lines that make no sense are skipped.
pub fn parse(igmp: &[u8], igmp6: &[u8], filters: &[u8]) -> BTreeMap<Join, SourceFilter> {
    let [igmp, igmp6, filters] = [igmp, igmp6, filters].map(String::from_utf8_lossy);
    let mut sources: BTreeMap<Join, SourceCounts> = BTreeMap::new();
    for (join, source, counts) in filters.lines().filter_map(filter_line) {
        sources.entry(join).or_default().insert(source, counts);
    }
    let joins = igmp_lines(&igmp).chain(igmp6.lines().filter_map(igmp6_line));
    let joins = joins.filter(|((group, _), _)| group.is_multicast());
    let with_filter = |(join, sockets): (Join, u32)| {
        let sources = sources.remove(&join).unwrap_or_default();
        (join, filter(join.0, sockets, &sources))
    };
    joins.map(with_filter).collect()
}

/// The tables do not give the filter mode. Where the counts leave it open, every source is wanted.
fn filter(group: IpAddr, sockets: u32, counts: &SourceCounts) -> SourceFilter {
    let sources_where = |test: &dyn Fn(u32, u32) -> bool| -> BTreeSet<IpAddr> {
        let chosen = counts.iter().filter(|(_, n)| test(n.0, n.1));
        chosen.map(|(&source, _)| source).collect()
    };
    let included = sources_where(&|including, _| including > 0);
    let all_include = counts.values().any(|&(including, _)| including >= sockets);
    if !included.is_empty() && (all_include || is_source_specific(group)) {
        return SourceFilter::Include(included);
    }
    SourceFilter::Exclude(sources_where(&|_, excluding| excluding >= sockets))
}

/// RFC 4607 section 1.
fn is_source_specific(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => matches!(group.segments(), [first, 0, ..] if first >> 4 == 0xff3),
    }
}

/// A line for each interface, and below it an indented one for each group.
fn igmp_lines(table: &str) -> impl Iterator<Item = (Join, u32)> {
    let mut ifindex = None;
    table.lines().filter_map(move |line| {
        let mut fields = line.split_whitespace();
        if !line.starts_with('\t') {
            ifindex = fields.next().and_then(|index| index.parse().ok());
            return None;
        }
        // The kernel prints the address's bytes as one native integer.
        let group = Ipv4Addr::from(u32::from_str_radix(fields.next()?, 16).ok()?.to_ne_bytes());
        Some(((group.into(), ifindex?), fields.next()?.parse().ok()?))
    })
}

fn igmp6_line(line: &str) -> Option<(Join, u32)> {
    let [ifindex, _, group, sockets, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    let join = (hex_address(group)?, ifindex.parse().ok()?);
    Some((join, sockets.parse().ok()?))
}

fn filter_line(line: &str) -> Option<(Join, IpAddr, (u32, u32))> {
    let fields: Vec<_> = line.split_whitespace().collect();
    let [ifindex, _, group, source, including, excluding] = fields[..] else {
        return None;
    };
    let join = (hex_address(group)?, ifindex.parse().ok()?);
    let counts = (including.parse().ok()?, excluding.parse().ok()?);
    Some((join, hex_address(source)?, counts))
}

fn hex_address(text: &str) -> Option<IpAddr> {
    Some(match text.strip_prefix("0x") {
        Some(digits) => Ipv4Addr::from_bits(u32::from_str_radix(digits, 16).ok()?).into(),
        None => Ipv6Addr::from_bits(u128::from_str_radix(text, 16).ok()?).into(),
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn igmp(groups: &[(&str, u32)]) -> String {
        let line = |&(group, sockets): &(&str, u32)| {
            let word = u32::from_ne_bytes(group.parse::<Ipv4Addr>().unwrap().octets());
            format!("\t\t\t\t{word:08X}     {sockets} 0:00000000\t\t0\n")
        };
        let head = "Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n";
        format!("{head}7\twlan0     :     2      V3\n")
            + &groups.iter().map(line).collect::<String>()
    }

    #[test]
    fn counts_of_sockets_tell_the_filter() {
        let igmp = igmp(&[
            ("224.0.0.1", 1),
            ("239.0.0.1", 1),
            ("239.0.0.2", 2),
            ("239.0.0.3", 1),
            ("232.0.0.4", 2),
        ]);
        let igmp6 = "7    wlan0           ff150000000000000000000000000001     1 00000004 0\n\
                     7    wlan0           ff020000000000000000000000000001     1 0000000C 0\n";
        let filters = "Idx Device        MCA        SRC    INC    EXC\n  \
            7  wlan0 0xef000001 0x0a000001      1      0\n  \
            7  wlan0 0xef000002 0x0a000001      1      0\n  \
            7  wlan0 0xef000003 0x0a000001      0      1\n  \
            7  wlan0 0xe8000004 0x0a000001      1      0\n";
        let source = || BTreeSet::from(["10.0.0.1".parse().unwrap()]);
        let expected = [
            ("239.0.0.1", SourceFilter::Include(source())),
            ("239.0.0.2", SourceFilter::ANY),
            ("239.0.0.3", SourceFilter::Exclude(source())),
            ("232.0.0.4", SourceFilter::Include(source())),
            ("224.0.0.1", SourceFilter::ANY),
            ("ff15::1", SourceFilter::ANY),
            ("ff02::1", SourceFilter::ANY),
        ];
        assert_eq!(
            parse(igmp.as_bytes(), igmp6.as_bytes(), filters.as_bytes()),
            BTreeMap::from(expected.map(|(group, filter)| ((group.parse().unwrap(), 7), filter)))
        );
    }

    proptest! {
        #[test]
        fn any_tables_give_only_groups(
            text in "((\t| |\n|0x|ff1|[0-9]|[0-9A-F]{8}|[0-9a-f]{29}|é) ?){0,80}",
        ) {
            let bytes = text.as_bytes();
            prop_assert!(parse(bytes, bytes, bytes).keys().all(|join| join.0.is_multicast()));
        }
    }
}
