//! Finds the files that a config includes.

use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};
use serde::Deserialize;

use super::{Document, FileError};

const MAX_FILES: usize = 256;

#[derive(Deserialize)]
struct Includes {
    #[serde(default)]
    include: Vec<String>,
}

/// The file, and then each that it includes, followed by those that that one does. No file comes twice.
pub fn read_all(path: &Path) -> Result<Vec<Document>, FileError> {
    let mut reader = Reader::default();
    reader.read(path)?;
    Ok(reader.documents)
}

/// Its paths have their links resolved.
#[derive(Default)]
struct Reader {
    documents: Vec<Document>,
    seen: Vec<PathBuf>,
    /// The files that are being read, each of which includes the next.
    chain: Vec<PathBuf>,
}

fn resolved(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.to_owned())
}

impl Reader {
    fn read(&mut self, path: &Path) -> Result<(), FileError> {
        let document = Document::read(path)?;
        let Includes { include } = document.parse()?;
        self.documents.push(document.clone());
        self.seen.push(resolved(path));
        self.chain.push(resolved(path));
        for (index, pattern) in include.iter().enumerate() {
            let fault = |message: String| {
                document.error_at(&format!("include.{index}"), format!("`include`: {message}"))
            };
            for file in matches(&document, pattern).map_err(fault)? {
                let (name, real) = (file.display(), resolved(&file));
                if self.chain.contains(&real) {
                    return Err(fault(format!(
                        "{name} would include itself, in a cycle; leave it out here"
                    )));
                } else if self.seen.contains(&real) {
                    continue;
                } else if self.seen.len() >= MAX_FILES {
                    return Err(fault(format!("a config has at most {MAX_FILES} files")));
                }
                match file.metadata() {
                    Ok(metadata) if metadata.is_file() => self.read(&file)?,
                    Ok(_) => {
                        return Err(fault(format!(
                            "{name} is not a file; for a folder's files, add \"/*.toml\""
                        )));
                    }
                    Err(error) => return Err(fault(format!("cannot read {name}: {error}"))),
                }
            }
        }
        self.chain.pop();
        Ok(())
    }
}

/// In the order of their names. A pattern with no wildcard names its file, whether or not that exists.
fn matches(document: &Document, pattern: &str) -> Result<Vec<PathBuf>, String> {
    if !pattern.contains(['*', '?', '[']) {
        return Ok(vec![document.beside(Path::new(pattern))]);
    }
    let folder = document.beside(Path::new(""));
    let folder = (folder.to_str()).ok_or("wildcards need a folder whose name is UTF-8")?;
    let whole = Path::new(&Pattern::escape(folder)).join(pattern);
    // An editor's hidden copy of a file is not meant.
    let options = MatchOptions {
        require_literal_leading_dot: true,
        ..MatchOptions::new()
    };
    let paths = glob::glob_with(&whole.to_string_lossy(), options)
        .map_err(|error| format!("{pattern:?} is no pattern: {}", error.msg))?;
    (paths.take(MAX_FILES + 1).collect::<Result<_, _>>())
        .map_err(|error| format!("cannot read {}: {}", error.path().display(), error.error()))
}
