//! A config's files, joined into one table in which each key still knows its file and line.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::map::Entry;
use toml::{Table, Value};

use super::{Document, FileError, RouterKeys};
use crate::protocol::{BadSetting, Settings};

/// The lists of tables that files add to, each with any key that must tell its tables apart.
const LISTS: [(&str, Option<&str>); 3] = [
    ("interface", Some("name")),
    ("group", Some("range")),
    ("broadcast", None),
];

/// Where a key was written: the number of the file, and the dotted key there.
#[derive(Clone)]
struct Origin(usize, String);

pub struct Bundle {
    documents: Vec<Document>,
    /// By dotted key. One that is not here is from where the table around it is, or else from the first file.
    origins: BTreeMap<String, Origin>,
}

impl Bundle {
    /// The top level holds the keys `own`, which make a `T`, beside the router's keys.
    pub fn parse<T: DeserializeOwned>(
        documents: Vec<Document>,
        own: &[&str],
    ) -> Result<(Self, T, Settings), FileError> {
        let origins = BTreeMap::new();
        let (mut bundle, mut joined) = (Self { documents, origins }, Table::new());
        for file in 0..bundle.documents.len() {
            let mut table = bundle.documents[file].checked_table::<T>(own)?;
            if file > 0 {
                table.remove("include");
            }
            bundle.join(&mut joined, table, file, "")?;
        }
        let is_own = |(key, _): &(String, Value)| own.contains(&key.as_str());
        let (ours, routers): (Table, Table) = joined.into_iter().partition(is_own);
        let ours = (ours.try_into())
            .map_err(|e: toml::de::Error| bundle.documents[0].error_at("", e.message()))?;
        let settings = (RouterKeys::new(routers).resolve()).map_err(|bad| bundle.locate(&bad))?;
        Ok((bundle, ours, settings))
    }

    pub fn locate(&self, bad: &BadSetting) -> FileError {
        let Origin(file, key) = self.origin(&bad.key);
        self.documents[file].error_at(&key, BadSetting::new(&key, &bad.reason).to_string())
    }

    /// The path that `relative` names, as the value of `key`.
    pub fn beside(&self, key: &str, relative: &Path) -> PathBuf {
        self.documents[self.origin(key).0].beside(relative)
    }

    fn origin(&self, key: &str) -> Origin {
        let ends = key
            .match_indices('.')
            .map(|(end, _)| end)
            .chain([key.len()]);
        let mut known = ends.filter_map(|end| Some((self.origins.get(&key[..end])?, &key[end..])));
        match known.next_back() {
            Some((Origin(file, table), rest)) => Origin(*file, format!("{table}{rest}")),
            None => Origin(0, key.to_owned()),
        }
    }

    /// `prefix` is the dotted key of both tables, with a dot after it.
    fn join(
        &mut self,
        joined: &mut Table,
        more: Table,
        file: usize,
        prefix: &str,
    ) -> Result<(), FileError> {
        for (name, value) in more {
            let key = format!("{prefix}{name}");
            let old = match joined.entry(name) {
                Entry::Occupied(old) => old.into_mut(),
                Entry::Vacant(place) => {
                    place.insert(value);
                    self.origins.insert(key.clone(), Origin(file, key));
                    continue;
                }
            };
            match (old, value, LISTS.iter().find(|(list, _)| *list == key)) {
                (Value::Table(old), Value::Table(more), _) => {
                    self.join(old, more, file, &(key + "."))?
                }
                (Value::Array(old), Value::Array(more), Some((_, name))) => {
                    self.append(old, more, Origin(file, key), *name)?
                }
                (old, new, _) if *old == new => {}
                _ => {
                    return Err(self.clash(
                        Origin(file, key.clone()),
                        &key,
                        "has another value in",
                    ));
                }
            }
        }
        Ok(())
    }

    fn append(
        &mut self,
        joined: &mut Vec<Value>,
        more: Vec<Value>,
        Origin(file, list): Origin,
        name: Option<&str>,
    ) -> Result<(), FileError> {
        let earlier = joined.len();
        for (index, table) in more.into_iter().enumerate() {
            if let Some(name) = name
                && let Some(twin) =
                    (joined[..earlier].iter()).position(|old| old.get(name) == table.get(name))
            {
                let second = Origin(file, format!("{list}.{index}.{name}"));
                return Err(self.clash(
                    second,
                    &format!("{list}.{twin}.{name}"),
                    "already has a table in",
                ));
            }
            let origin = Origin(file, format!("{list}.{index}"));
            self.origins
                .insert(format!("{list}.{}", joined.len()), origin);
            joined.push(table);
        }
        Ok(())
    }

    fn clash(&self, Origin(file, key): Origin, first: &str, how: &str) -> FileError {
        let Origin(other, first) = self.origin(first);
        let other = &self.documents[other];
        let (path, line) = (other.path().display(), other.line_of(&first).unwrap_or(1));
        let message =
            format!("`{key}` {how} {path}:{line}, so the two files clash; keep it in one");
        self.documents[file].error_at(&key, message)
    }
}
