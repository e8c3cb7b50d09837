//! Reads a text file however an editor saved it, and reports faults by file and line.

use std::fmt;
use std::path::{Path, PathBuf};

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use crate::wire::seal::Key;

/// A fault in a file, shown as `path:line: message`.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct FileError {
    pub path: PathBuf,
    /// Counted from 1.
    pub line: Option<usize>,
    pub message: String,
}

impl FileError {
    pub fn new(path: &Path, line: Option<usize>, message: impl Into<String>) -> Self {
        Self {
            path: path.to_owned(),
            line,
            message: hide_keys(&message.into()),
        }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        // Paths and quoted values come from outside, and must not steer a terminal or split a log line.
        for c in format!("{}{line}: {}", self.path.display(), self.message).chars() {
            if c.is_control() {
                write!(f, "{}", c.escape_default())?
            } else {
                write!(f, "{c}")?
            }
        }
        Ok(())
    }
}

/// Blanks each word that is written like a key, since errors quote what was pasted in the wrong place.
pub(super) fn hide_keys(text: &str) -> String {
    let words = text.split(|c: char| !c.is_ascii_hexdigit());
    let keys = words.filter(|word| word.len() >= 2 * Key::LENGTH);
    keys.fold(text.to_owned(), |text, key| {
        text.replacen(key, "(a key)", 1)
    })
}

/// The text of a file, with no byte-order mark and with `\n` line ends.
pub fn read_text(path: &Path) -> Result<String, FileError> {
    let bytes = std::fs::read(path)
        .map_err(|e| FileError::new(path, None, format!("cannot read it: {e}")))?;
    decode(path, &bytes)
}

/// Decodes UTF-8 or UTF-16. Without a byte-order mark, UTF-16 shows by the zero half of its first character.
///
/// Comments may be in any other encoding, since nothing reads them.
pub fn decode(path: &Path, bytes: &[u8]) -> Result<String, FileError> {
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    };
    text.map_err(|line| {
        FileError::new(
            path,
            Some(line),
            "this is neither UTF-8 nor UTF-16 text; save the file as UTF-8",
        )
    })
}

/// Drops a leading byte-order mark, and makes every line end `\n`.
fn normalize(text: &str) -> String {
    text.trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

/// Bytes that are not UTF-8 become U+FFFD in a comment. Elsewhere they fail, with their line.
fn utf8(bytes: &[u8]) -> Result<String, usize> {
    let (mut text, mut replaced) = (String::new(), Vec::new());
    for chunk in bytes.utf8_chunks() {
        text += &normalize(chunk.valid());
        if !chunk.invalid().is_empty() {
            replaced.push(text.len());
            text.push(char::REPLACEMENT_CHARACTER);
        }
    }
    match first_outside_comments(&text, &replaced) {
        Some(offset) => Err(line_at(text.as_bytes(), offset)),
        None => Ok(text),
    }
}

/// The first of the rising `offsets` that is in no comment. TOML's lexer knows a `#` in a string from
/// one that starts a comment, and key files and mobility traces mark their comments in the same way.
fn first_outside_comments(text: &str, offsets: &[usize]) -> Option<usize> {
    let mut tokens = Source::new(text).lex().peekable();
    offsets.iter().copied().find(|&offset| {
        while tokens.next_if(|t| t.span().end() <= offset).is_some() {}
        tokens.peek().is_none_or(|t| t.kind() != TokenKind::Comment)
    })
}

/// On failure, gives the line of the fault.
fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, usize> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    let mut text = String::new();
    for c in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(c.map_err(|_| line_at(text.as_bytes(), text.len()))?);
    }
    if odd.is_empty() {
        Ok(normalize(&text))
    } else {
        Err(line_at(text.as_bytes(), text.len()))
    }
}

pub(super) fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text
        .iter()
        .take(offset)
        .filter(|&&byte| byte == b'\n')
        .count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let windows = "a = \"é\"\r\nb = 2\r\n";
        let marked = format!("\u{feff}{windows}");
        for text in [windows, &marked] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(Path::new("f"), bytes).unwrap(), "a = \"é\"\nb = 2\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_accepted_in_comments() {
        let text = decode(
            Path::new("f"),
            b"# caf\xe9\r\na = '#' # \x93x\x94\r\n# \x80",
        );
        assert_eq!(
            text.unwrap().replace('\u{fffd}', "?"),
            "# caf?\na = '#' # ?x?\n# ?"
        );
    }

    #[test]
    fn a_legacy_code_page_is_refused_elsewhere_with_its_line() {
        for bytes in [
            &b"# caf\xe9\na = \"caf\xe9\"\n"[..],
            b"# caf\xe9\rcaf\xe9 = 1",
            b"a = 1\r\nb = \"\\\" # caf\xe9\"",
            b"a = \"\"\"\n# caf\xe9\n\"\"\"",
            b"a = 1\nb = 2\xa0# two",
        ] {
            let error = decode(Path::new("f\n"), bytes).unwrap_err().to_string();
            assert!(error.starts_with("f\\n:2: this is neither"), "{error}");
        }
    }
}
