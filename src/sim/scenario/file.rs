//! From a scenario file, a variant and overrides to everything that a run needs.

use std::path::{Path, PathBuf};

use toml::Value;

use super::{Override, Parameter, Scenario, links, plain};
use crate::config::{Document, FileError, RouterKeys};
use crate::link_table::LinkTable;
use crate::protocol::{BadSetting, Settings, Variant};
use crate::sim::mobility::Layout;

pub struct ScenarioFile {
    path: PathBuf,
    document: Document,
    keys: Value,
    written: Scenario,
}

/// A checked scenario, ready to run under any seed.
pub struct Setup {
    pub title: String,
    /// A variant's name, or that of a `[variant.NAME]` table.
    pub variant: String,
    pub scenario: Scenario,
    pub settings: Settings,
    pub layout: Layout,
    pub links: Option<LinkTable>,
}

impl ScenarioFile {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Self::new(path, Document::read(path)?)
    }

    pub fn new(path: &Path, document: Document) -> Result<Self, FileError> {
        let file = Self {
            path: path.to_owned(),
            written: document.parse()?,
            keys: Value::Table(document.parse()?),
            document,
        };
        let checked = file.written.validate_sweep();
        checked.map_err(|bad| file.blame(&bad, &[]))?;
        for name in file.written.variants.keys() {
            let base = lookup(&file.keys["variant"][name], "variant");
            if base.is_none() && name.parse::<Variant>().is_err() {
                let why = format!(
                    "`{name}` is not a variant; mend the name, or say which it builds on with `variant = \"odmrp\"`"
                );
                return Err(file.document.error_at(&format!("variant.{name}"), why));
            }
        }
        Ok(file)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The variants that the file's `[sweep]` names.
    pub fn sweep_variants(&self) -> &[String] {
        &self.written.sweep.variants
    }

    /// The parameter that the file's `[sweep]` names, checked so that a fault gets its line.
    pub fn sweep_parameter(&self) -> Result<Option<Parameter>, FileError> {
        let Some(key) = self.written.sweep.parameter.clone() else {
            return Ok(None);
        };
        let values = self.written.sweep.values.clone();
        for value in values.iter().cloned() {
            let key = key.clone();
            self.overridden(&[Override { key, value }])
                .map_err(|e| self.document.error_at("sweep.parameter", e.message))?;
        }
        Ok(Some(Parameter { key, values }))
    }

    pub fn setup(&self, variant: Option<&str>, overrides: &[Override]) -> Result<Setup, FileError> {
        let (keys, scenario) = self.overridden(overrides)?;
        let blame = |bad: BadSetting| self.blame(&bad, overrides);
        scenario.validate().map_err(blame)?;
        let links = (scenario.radio.links.as_ref())
            .map(|name| links::read(name, &self.document, overrides, blame))
            .transpose()?;
        let layout = match &scenario.mobility {
            Some(keys) => Layout::of(keys, &self.document)?,
            None => Layout::ring(links.as_ref().map_or(0, |t| t.nodes), scenario.radio.range),
        };
        scenario.validate_nodes(layout.nodes()).map_err(blame)?;
        let variant = scenario
            .variant_named(variant.unwrap_or(scenario.router.variant.name()))
            .map_err(|message| FileError::new(&self.path, None, message))?;
        let stem = self.path.file_stem().unwrap_or_default().to_string_lossy();
        Ok(Setup {
            title: scenario.title.clone().unwrap_or(stem.into_owned()),
            settings: settings(&keys, &variant, overrides).map_err(blame)?,
            variant,
            scenario,
            layout,
            links,
        })
    }

    fn overridden(&self, overrides: &[Override]) -> Result<(Value, Scenario), FileError> {
        let (mut keys, mut scenario) = (self.keys.clone(), self.written.clone());
        for change in overrides {
            let refuse = |why: String| {
                let message = format!("cannot set {}={}: {why}", change.key, plain(&change.value));
                FileError::new(&self.path, None, message)
            };
            change.apply(&mut keys).map_err(refuse)?;
            let text = toml::to_string(&keys).map_err(|e| refuse(e.to_string()))?;
            let parsed = Document::new(&self.path, text).parse();
            scenario = parsed.map_err(|e| refuse(e.message))?;
        }
        Ok((keys, scenario))
    }

    fn blame(&self, bad: &BadSetting, overrides: &[Override]) -> FileError {
        match overrides.iter().rfind(|change| change.touches(&bad.key)) {
            Some(Override { key, value }) => {
                let message = format!("with {key}={}, {bad}", plain(value));
                FileError::new(&self.path, None, message)
            }
            None => self.document.error_at(&bad.key, bad.to_string()),
        }
    }
}

impl Scenario {
    /// The file's or the router's own spelling of a variant's name.
    pub(super) fn variant_named(&self, name: &str) -> Result<String, String> {
        let tables = self.variants.keys().map(String::as_str);
        let own = tables.filter(|table| table.parse::<Variant>().is_err());
        let names: Vec<&str> = Variant::ALL.iter().map(|v| v.name()).chain(own).collect();
        match names.iter().find(|n| n.eq_ignore_ascii_case(name.trim())) {
            Some(&known) => Ok(known.to_owned()),
            None => Err(format!(
                "unknown variant `{name}`; choose from {}",
                names.join(", ")
            )),
        }
    }
}

/// Lays `[router]`, then `[variant.NAME]`, then the overrides on the variant's defaults.
fn settings(keys: &Value, variant: &str, overrides: &[Override]) -> Result<Settings, BadSetting> {
    let tables = keys.get("variant").and_then(Value::as_table);
    let own = tables
        .into_iter()
        .flatten()
        .find(|(name, _)| name.eq_ignore_ascii_case(variant));

    let mut router = RouterKeys::default();
    let layers = [keys.get("router"), own.map(|(_, table)| table)];
    for (key, value) in layers
        .iter()
        .flatten()
        .filter_map(|l| l.as_table())
        .flatten()
    {
        router.set(key, value.clone());
    }
    let overridden = overrides
        .iter()
        .filter_map(|o| o.key.strip_prefix("router."));
    for key in overridden.clone() {
        // A key inside a list is already in place, and has no value of its own here.
        if let Some(value) = keys.get("router").and_then(|table| lookup(table, key)) {
            router.set(key, value.clone());
        }
    }
    if variant.parse::<Variant>().is_ok() {
        router.set("variant", variant.into());
    }

    router.resolve().map_err(|bad| {
        let is_overridden = overridden.clone().any(|key| key == bad.key);
        let table = match own {
            Some((name, table)) if !is_overridden && lookup(table, &bad.key).is_some() => {
                format!("variant.{name}")
            }
            _ => "router".to_owned(),
        };
        BadSetting::new(&format!("{table}.{}", bad.key), bad.reason)
    })
}

fn lookup<'a>(table: &'a Value, key: &str) -> Option<&'a Value> {
    key.split('.')
        .try_fold(table, |value, part| value.get(part))
}
