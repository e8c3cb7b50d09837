//! A TOML file whose every error has a line, and a suggestion where a name is misspelt.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml::Table;
use toml::de::{DeTable, DeValue, Deserializer};

use super::text::{FileError, line_at, read_text};
use crate::protocol::Settings;

/// What word processors and web pages put in the place of TOML's own marks.
const LOOKALIKES: [(&[char], &str); 3] = [
    (
        &['“', '”', '„', '‘', '’'],
        "retype the curly quotes as straight ones",
    ),
    (
        &['\u{a0}', '\u{202f}', '\u{200b}'],
        "retype the line's spaces, since one is not a plain space",
    ),
    (&['−', '–', '‑'], "retype the dash as a plain `-`"),
];

/// Serde's names for types, and what to write for each.
const EXPECTED: [(&str, &str); 9] = [
    (
        "a duration",
        "a duration with its unit, like \"10ms\", \"1.5s\" or \"2m\"",
    ),
    ("a sequence", "a list in brackets, like [\"a\", \"b\"]"),
    ("a boolean", "true or false, with no quotes"),
    ("u8", "a whole number from 0 to 255, with no quotes"),
    ("u16", "a whole number from 0 to 65535, with no quotes"),
    ("u32", "a whole number from 0 to 4294967295, with no quotes"),
    ("u64", "a whole number from 0 up, with no quotes"),
    ("usize", "a whole number from 0 up, with no quotes"),
    ("f64", "a number like 2.5, with no quotes"),
];

#[derive(Debug, Clone)]
pub struct Document {
    path: PathBuf,
    text: String,
}

impl Document {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Ok(Self::new(path, read_text(path)?))
    }

    pub fn new(path: &Path, text: String) -> Self {
        Self {
            path: path.to_owned(),
            text,
        }
    }

    /// The path that `relative` names when it is written in this file.
    pub fn beside(&self, relative: &Path) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(relative)
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        toml::from_str(&self.text).map_err(|e| self.locate(&e, &[]))
    }

    /// Checks the names and types in a file whose top level holds the keys `own`, which make a `T`, beside
    /// the router's keys. Only this pass still knows the lines.
    pub(super) fn checked_table<T: DeserializeOwned>(
        &self,
        own: &[&str],
    ) -> Result<Table, FileError> {
        let root = DeTable::parse(&self.text).map_err(|e| self.locate(&e, &[]))?;
        let part = |is_own: bool| {
            let keys = root.get_ref().clone().into_iter();
            let keys = keys.filter(|(key, _)| own.contains(&key.get_ref().as_ref()) == is_own);
            Deserializer::from(toml::Spanned::new(root.span(), DeTable::from_iter(keys)))
        };
        let checked = Settings::deserialize(part(false)).and(T::deserialize(part(true)));
        checked.map_err(|error| {
            let mut tops = root.get_ref().keys();
            let Some(name) = unknown_key(&error) else {
                return self.locate(&error, &[]);
            };
            if tops.any(|key| Some(key.span()) == error.span()) {
                return self.locate(&error, own);
            }
            let mut fault = self.locate(&error, &[]);
            if own.contains(&name) || is_routers_key(name) {
                fault.message +=
                    &format!("; the top level's `{name}` must come before the first table");
            }
            fault
        })?;
        self.parse()
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// An error on the line of a dotted key such as `flow.1.rate`, or of the nearest table around it.
    pub fn error_at(&self, key: &str, message: impl Into<String>) -> FileError {
        FileError::new(&self.path, self.line_of(key), message)
    }

    pub(super) fn line_of(&self, key: &str) -> Option<usize> {
        let root = DeValue::Table(DeTable::parse(&self.text).ok()?.into_inner());
        let (mut value, mut offset) = (&root, None);
        for part in key.split('.') {
            let next = match value {
                DeValue::Table(table) => table.get(part),
                DeValue::Array(array) => {
                    part.parse().ok().and_then(|index: usize| array.get(index))
                }
                _ => None,
            };
            let Some(next) = next else { break };
            (value, offset) = (next.get_ref(), Some(next.span().start));
        }
        offset.map(|offset| line_at(self.text.as_bytes(), offset))
    }

    fn locate(&self, error: &toml::de::Error, more_names: &[&str]) -> FileError {
        let line = error
            .span()
            .map(|span| line_at(self.text.as_bytes(), span.start));
        let mut message = explain(error.message(), more_names);
        let written = line.and_then(|line| self.text.lines().nth(line - 1));
        let code = written.and_then(|line| line.split('#').next());
        if let Some((_, cure)) = LOOKALIKES
            .iter()
            .find(|(marks, _)| code.is_some_and(|code| code.contains(*marks)))
        {
            message = format!("{message}; {cure}");
        }
        FileError::new(&self.path, line, message)
    }
}

fn unknown_key(error: &toml::de::Error) -> Option<&str> {
    error
        .message()
        .strip_prefix("unknown field `")?
        .split('`')
        .next()
}

fn is_routers_key(name: &str) -> bool {
    let alone = Table::from_iter([(name.to_owned(), true.into())]);
    (alone.try_into::<Settings>().err()).is_none_or(|error| unknown_key(&error).is_none())
}

fn form_to_write(found: &str, expected: &str) -> Option<&'static str> {
    if expected.starts_with("struct ") {
        Some("a table, with its keys on the lines below its name in brackets")
    } else if (found, expected) == ("invalid type: map", "a sequence") {
        Some("a list, which for tables means [[double brackets]] around the name")
    } else {
        let known = EXPECTED.iter().find(|(name, _)| *name == expected);
        known.map(|(_, form)| *form)
    }
}

/// Rewords serde's "unknown field `x`, expected one of `a`, `b`" to name the likeliest one, and its
/// types to show their form.
pub(super) fn explain(message: &str, more_names: &[&str]) -> String {
    let message = message.trim_end();
    let kind = if message.starts_with("unknown field `") {
        "key"
    } else if message.starts_with("unknown variant `") {
        "value"
    } else {
        let (found, expected) = message.rsplit_once(", expected ").unwrap_or_default();
        return match form_to_write(found, expected) {
            Some(form) => format!("{found}; write {form}"),
            None => message.to_owned(),
        };
    };
    let mut quoted = message.split('`').skip(1).step_by(2);
    let written = quoted.next().unwrap_or_default();
    let names: Vec<&str> = quoted
        .chain(more_names.iter().copied().filter(|_| kind == "key"))
        .collect();
    let likeness =
        |name: &str| strsim::normalized_damerau_levenshtein(&written.to_lowercase(), name);
    match names
        .iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
    {
        Some(name) if likeness(name) >= 0.5 => {
            format!("unknown {kind} `{written}`; did you mean `{name}`?")
        }
        _ => format!(
            "unknown {kind} `{written}`; choose from {}",
            names.join(", ")
        ),
    }
}
