//! Dotted keys set from the command line, as if the file had them.

use std::str::FromStr;

use toml::{Table, Value};

/// `KEY=VALUE`. A value that is not TOML is a string, so `10ms` needs no quotes.
#[derive(Debug, Clone)]
pub struct Override {
    pub key: String,
    pub value: Value,
}

/// `KEY=VALUE,VALUE,...`: what a sweep varies.
#[derive(Debug, Clone)]
pub struct Parameter {
    pub key: String,
    pub values: Vec<Value>,
}

impl FromStr for Override {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (key, value) = split_key(text).ok_or("write KEY=VALUE, like radio.range=200")?;
        let value = parse_value(value);
        Ok(Self { key, value })
    }
}

impl FromStr for Parameter {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (key, list) = split_key(text).ok_or("write KEY=VALUE,VALUE, like flow.rate=2,20")?;
        let mut depth = 0;
        let outer_comma = |c: char| {
            depth += i32::from("[{".contains(c)) - i32::from("]}".contains(c));
            c == ',' && depth == 0
        };
        let values = list.split(outer_comma).map(parse_value).collect();
        Ok(Self { key, values })
    }
}

fn split_key(text: &str) -> Option<(String, &str)> {
    let (key, value) = text.split_once('=')?;
    let key = key.trim();
    (!key.split('.').any(str::is_empty)).then(|| (key.to_owned(), value))
}

fn parse_value(text: &str) -> Value {
    let text = text.trim();
    text.parse().unwrap_or_else(|_| text.into())
}

/// A value as a user would type it.
pub fn plain(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), Into::into)
}

impl Override {
    pub(super) fn apply(&self, root: &mut Value) -> Result<(), String> {
        set(root, &self.key.split('.').collect::<Vec<_>>(), &self.value)
    }

    /// Whether this sets `key`, a part of it, or a table around it.
    pub(super) fn touches(&self, key: &str) -> bool {
        let is_index = |part: &&str| part.parse::<usize>().is_ok();
        let ours = self.key.split('.').filter(|part| !is_index(part));
        let theirs = key.split('.').filter(|part| !is_index(part));
        ours.zip(theirs).all(|(a, b)| a == b)
    }
}

/// In a list, a number picks one item, and a name is set in every item.
fn set(place: &mut Value, path: &[&str], value: &Value) -> Result<(), String> {
    let Some((&part, rest)) = path.split_first() else {
        *place = value.clone();
        return Ok(());
    };
    match (place, part.parse::<usize>()) {
        (Value::Table(table), _) => set(
            table.entry(part).or_insert(Table::new().into()),
            rest,
            value,
        ),
        (Value::Array(items), Ok(index)) => {
            let count = items.len();
            let missing = || format!("there is no item {index}: the list has {count}, from 0");
            set(items.get_mut(index).ok_or_else(missing)?, rest, value)
        }
        (Value::Array(items), Err(_)) => items.iter_mut().try_for_each(|i| set(i, path, value)),
        // One value is a range with equal ends.
        (one, _) if ["min", "max"].contains(&part) => {
            let ends = ["min", "max"].map(|end| (end.to_owned(), one.clone()));
            *one = Table::from_iter(ends).into();
            set(one, path, value)
        }
        (other, _) => Err(format!("{other} has no key `{part}`")),
    }
}
