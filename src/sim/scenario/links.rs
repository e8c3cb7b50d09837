//! Finds and reads the table of links that a scenario names.

use std::fs;
use std::path::Path;

use super::{MAX_NODES, Override};
use crate::config::{Document, FileError};
use crate::link_table::LinkTable;
use crate::protocol::BadSetting;

const KEY: &str = "radio.links";

/// `blame` places a fault of the key itself. One within the table gets the table's line.
pub fn read(
    name: &Path,
    document: &Document,
    overrides: &[Override],
    blame: impl Fn(BadSetting) -> FileError,
) -> Result<LinkTable, FileError> {
    let mut path = document.beside(name);
    // A name on the command line may well be meant from the current folder.
    if overrides.iter().any(|change| change.touches(KEY)) && !path.exists() && name.exists() {
        path = name.to_owned();
    }
    let refuse = |why: String| blame(BadSetting::new(KEY, format!("{}: {why}", path.display())));
    let bytes = fs::read(&path).map_err(|e| refuse(format!("cannot read it: {e}")))?;
    let table = LinkTable::parse(&bytes)
        .map_err(|fault| FileError::new(&path, Some(fault.line), fault.message))?;
    if table.nodes > MAX_NODES {
        return Err(refuse(format!("it has over {MAX_NODES} nodes")));
    }
    Ok(table)
}
