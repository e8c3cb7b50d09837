//! The router's keys as a user wrote them, laid over the defaults of the chosen variant.

use toml::{Table, Value};

use super::document::explain;
use crate::protocol::{BadSetting, Settings, Variant};

#[derive(Debug, Clone, Default)]
pub struct RouterKeys(Table);

impl RouterKeys {
    pub(super) fn new(keys: Table) -> Self {
        Self(keys)
    }

    /// Sets a dotted key, as if the file had it.
    pub fn set(&mut self, key: &str, value: Value) {
        let nest =
            |value: Value, part: &str| Value::Table(Table::from_iter([(part.to_owned(), value)]));
        if let Value::Table(table) = key.rsplit('.').fold(value, nest) {
            overlay(&mut self.0, table);
        }
    }

    pub fn resolve(&self) -> Result<Settings, BadSetting> {
        let bad =
            |key: &str, error: toml::de::Error| BadSetting::new(key, explain(error.message(), &[]));
        let variant = match self.0.get("variant") {
            Some(name) => name.clone().try_into().map_err(|e| bad("variant", e))?,
            None => Variant::default(),
        };
        let mut table = Table::try_from(Settings::of(variant))
            .map_err(|e| BadSetting::new("variant", e.to_string()))?;
        overlay(&mut table, self.0.clone());
        let settings: Settings = table.try_into().map_err(|e| bad("router", e))?;
        settings.validate()?;
        Ok(settings)
    }
}

fn overlay(base: &mut Table, top: Table) {
    for (key, value) in top {
        match (base.get_mut(&key), value) {
            (Some(Value::Table(below)), Value::Table(above)) => overlay(below, above),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}
