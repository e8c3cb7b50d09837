//! Topologies from tables of links, which the simulator reads too.

use std::fs;
use std::path::Path;

use super::{Impairment, Link, Topology};
use crate::error::Context;
use crate::link_table::{Direction, LinkTable};
use crate::{Error, Result};

impl Topology {
    /// A one-way link for each row of the table in a file, with [retries](Topology::with_retries).
    pub fn load_table(path: &Path) -> Result<Topology> {
        let bytes = fs::read(path).context(format_args!("read {}", path.display()))?;
        from_table(&bytes).map_err(|fault| Error::Invalid(format!("{}:{fault}", path.display())))
    }

    /// The same for a table that a test writes out, such as `"0,1,60%,-65\n1,0,100%"`.
    pub fn table(text: &str) -> Result<Topology> {
        from_table(text.as_bytes()).map_err(|fault| Error::Invalid(format!("line {fault}")))
    }
}

pub(super) fn is_table(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default();
    (["tsv", "csv", "txt"].iter()).any(|known| extension.eq_ignore_ascii_case(known))
}

fn from_table(bytes: &[u8]) -> std::result::Result<Topology, String> {
    let table = LinkTable::parse(bytes).map_err(|f| format!("{}: {}", f.line, f.message))?;
    let link = |row: &Direction| Link {
        impairment: Impairment::loss(100.0 * (1.0 - row.delivery)),
        signal: row.signal,
        ..Link::one_way(row.from, row.to)
    };
    let mut topology = Topology::new(table.nodes, []).with_retries();
    topology.links = table.links.iter().map(link).collect();
    topology.check().map_err(|why| format!(" {why}"))?;
    Ok(topology)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_with_a_tables_extension_is_read_as_one_and_a_fault_names_its_line() -> Result {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("mine.CSV");
        fs::write(&path, "from,to,delivery,signal,sd\na,b,75%,-70,2\nb,a,1\n")?;
        let lossy = Link::one_way(0, 1).impaired(Impairment::loss(25.0));
        let expected = Topology::new(2, [])
            .with_retries()
            .with_link(lossy.with_signal(-70.0, 2.0))
            .with_link(Link::one_way(1, 0));
        assert_eq!(Topology::load(&path)?, expected);

        fs::write(&path, "a,b,1\nb,a,2\n")?;
        let error = Topology::load(&path).unwrap_err().to_string();
        assert!(
            error.contains("mine.CSV:2: \"2\" is not a share"),
            "{error}"
        );
        Ok(())
    }
}
